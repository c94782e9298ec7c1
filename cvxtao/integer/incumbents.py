"""The best solution and bound of a search, shared between the threads that carry it out."""

import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array

#: The search is over when its bound is this near its best value.
GAP = 1e-7

# The caller's thread looks up so often, which lets Ctrl-C act and a bar move.
_POLL = 0.1
# HiGHS may run past a deadline by this share of its time and so many seconds. Then it is left.
_GRACE, _LEAST_GRACE = 0.05, 0.2


class Incumbents:
    """Values are those of the solver's own cost.

    Attributes
    ----------
    bound : float
        No solution is better.
    enough : float
        The search stops at a solution that is as good as this.
    """

    def __init__(self, enough: float) -> None:
        self.best: Array | None = None
        self.value, self.bound, self.enough = np.inf, -np.inf, enough
        self._lock, self._news, self._stop = threading.Lock(), threading.Event(), threading.Event()
        self._errors: list[BaseException] = []

    @property
    def is_settled(self) -> bool:
        """Whether the best solution is optimal or, if there is none, that none exists."""
        return self.bound >= self.value - GAP

    @property
    def is_over(self) -> bool:
        """Whether the threads are to stop."""
        return self._stop.is_set() or self.value <= self.enough or self.is_settled

    def post(self, point: Array, value: float) -> bool:
        """Keep a solution if it is the best, and say whether it is."""
        with self._lock:
            if is_better := value < self.value - 1e-10:
                self.best, self.value = point, value
                self._news.set()
        return is_better

    def prove(self, bound: float) -> None:
        """Take in a bound. One that a known solution refutes is the solver's mistake."""
        with self._lock:
            if bound <= self.value + 1e-5 * (1 + abs(self.value)):
                self.bound = max(self.bound, bound)

    def stop(self) -> None:
        """End the search."""
        self._stop.set()

    def wait(self, seconds: float) -> None:
        """Pause a thread, unless the search ends."""
        self._stop.wait(seconds)

    def run(self, tasks: Sequence[Callable[[], None]], deadline: float) -> Iterator[Array | None]:
        """Run each task in a thread. Yield better solutions, and None now and then.

        A task that does not hear the deadline or Ctrl-C is left to stop at its next chance.
        """
        limit = deadline + _LEAST_GRACE + _GRACE * max(deadline - clock.now(), 0.0)
        ended, seen, was_over = [threading.Event() for _ in tasks], None, False
        try:
            for task, end in zip(tasks, ended, strict=True):
                threading.Thread(target=self._carry_out, args=(task, end)).start()
            while True:
                self._news.clear()
                is_idle = all(end.is_set() for end in ended[: 1 if self.is_over else None])
                is_last = is_idle or clock.now() > limit or (was_over and self.is_over)
                was_over = self.is_over
                if self._errors:
                    raise self._errors[0]
                best = self.best
                yield None if best is seen else best
                if is_last:
                    return
                seen = best
                self._news.wait(_POLL)
        finally:
            self._stop.set()

    def _carry_out(self, task: Callable[[], None], end: threading.Event) -> None:
        try:
            task()
        except BaseException as error:
            self._errors.append(error)
        finally:
            end.set()
            self._news.set()
