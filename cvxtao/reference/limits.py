"""The time that a reference may take, and the bar that shows how it goes."""

import time

import numpy as np

from cvxtao.base.progress import Progress


class OutOfTimeError(Exception):
    """The caller's time ran out before there was a feasible point."""


class Limits:
    """Times are those of ``time.monotonic``. With ``keeps_partial``, Ctrl-C is a deadline."""

    def __init__(
        self, deadline: float = np.inf, bar: Progress | None = None, *, keeps_partial: bool = False
    ) -> None:
        self.deadline, self.keeps_partial, self._bar, self._rounds = deadline, keeps_partial, bar, 0

    @property
    def is_late(self) -> bool:
        """Whether the caller's time is up."""
        return time.monotonic() > self.deadline

    def count_round(self) -> None:
        """Note one more master problem, or one more pass over the choices."""
        self._rounds += 1
        if self._bar is not None:
            self._bar.reach(self._rounds)
