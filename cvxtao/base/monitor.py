"""The caller's limits and callback."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import as_flag, as_number


@dataclass(frozen=True)
class Monitor:
    """How the caller follows and limits a call. Times are those of `clock.now`."""

    progress: bool | None = None
    callback: Callable[[Any], object] | None = None
    started: float = 0.0
    deadline: float = np.inf

    def wants_to_stop(self, checkpoint: Any) -> bool:
        """Call the callback, and say whether it raised ``StopIteration``."""
        try:
            if self.callback is not None:
                self.callback(checkpoint)
        except StopIteration:
            return True
        return False


def start_monitor(progress: Any, callback: Any, time_limit: Any) -> Monitor:
    """Check the arguments of a call, and start its clock."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}.")
    seconds = np.inf if time_limit is None else as_number(time_limit, "time_limit")
    if not seconds > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit}.")
    now, bar = clock.now(), None if progress is None else as_flag(progress, "progress")
    return Monitor(bar, callback, now, now + seconds)
