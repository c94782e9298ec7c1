"""The time that a reference may take, and the bar that shows how it goes."""

import copy
from collections.abc import Callable

import numpy as np

from cvxtao.base import clock
from cvxtao.base.progress import Progress


class OutOfTimeError(Exception):
    """The caller's time ran out before there was a feasible point.

    Attributes
    ----------
    multipliers : array or None
        The best that were found.
    """

    def __init__(self, multipliers: np.ndarray | None = None) -> None:
        super().__init__()
        self.multipliers = multipliers


class Limits:
    """Times are those of ``clock.now``. With ``keeps_partial``, Ctrl-C is a deadline.

    Column generation gets only its ``share`` of the time. Below 1, the caller has other uses for
    the rest, and says itself what came of the whole. It also ends once the rows times the squared
    columns of its master problems add up to ``most_work``.
    """

    def __init__(
        self,
        deadline: float = np.inf,
        bar: Progress | None = None,
        *,
        keeps_partial: bool = False,
        share: float = 1.0,
        most_work: float = np.inf,
        each_round: Callable[[], None] = lambda: None,
    ) -> None:
        self._each_round = each_round
        self.deadline, self.keeps_partial, self._bar, self._rounds = deadline, keeps_partial, bar, 0
        self.is_shared, now = share < 1, clock.now()
        self.most_work = most_work
        self._pause = now + share * (deadline - now)

    @property
    def is_late(self) -> bool:
        """Whether the caller's time is up."""
        return clock.now() > self.deadline

    @property
    def columns_deadline(self) -> float:
        """When column generation must end."""
        return min(self.deadline, self._pause)

    @property
    def are_columns_late(self) -> bool:
        """Whether column generation's time is up."""
        return clock.now() > self.columns_deadline

    def halved(self) -> "Limits":
        """Return the same limits, with half of the time that is left for column generation."""
        other, now = copy.copy(self), clock.now()
        other._pause = (now + self.columns_deadline) / 2  # noqa: SLF001
        return other

    def count_round(self) -> None:
        """Note one more master problem, or one more pass over the choices."""
        self._rounds += 1
        self._each_round()
        if self._bar is not None:
            self._bar.reach(self._rounds)
