"""`Queue`: a state that is its own rule."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import as_array, dense
from cvxtao.base.labels import axes_of_data
from cvxtao.base.parameters import leaves
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average
from cvxtao.errors import ModelError
from cvxtao.model.average import average
from cvxtao.model.state import State, axes_of_state, limits_of, require_of_one_slot
from cvxtao.sets.base import matched_argument

_NUMBERS = itertools.count(1)


class Queue(State):
    """A backlog, with ``queue.next == cp.pos(queue - service) + arrivals``.

    List it among the problem's rules. It then adds the constraint that the mean of the arrivals is
    at most that of the service, which is labelled as its stability. In the objective or a
    constraint it stands for the mean backlog.

    Parameters
    ----------
    arrivals, service : expression of one slot, or numbers
        What comes in during a slot, and the most that can leave.
    start : number, array or parameter
        The backlog before the first slot.
    name : str, optional
    labels : sequence, optional
        As for a `State`.

    Examples
    --------
    >>> import cvxtao as tao
    >>> jobs, work = tao.Signal([2, 0, 1, 0]), tao.Decision(tao.sets.Binary())
    >>> queue = Queue(jobs, work)
    >>> log = tao.Problem(cp.Minimize(work), rules=queue).evaluate([0, 1, 1, 1])
    >>> log.schedule[queue], round(float(log.delay(queue)), 2)
    (array([0., 2., 1., 1.]), 1.33)
    """

    def __init__(
        self,
        arrivals: Any,
        service: Any,
        *,
        start: Any = 0,
        name: str | None = None,
        labels: Any = None,
    ) -> None:
        name = f"queue{next(_NUMBERS)}" if name is None else name
        roles = {"arrivals": arrivals, "service": service}
        shapes = [g.shape if isinstance(g, cp.Expression) else np.shape(g) for g in roles.values()]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ModelError(
                f"The arrivals of `{name}` have shape {shapes[0]}, and its service {shapes[1]}. "
                "Give them one shape, with an entry for each queue."
            ) from None
        super().__init__(shape, start=start, name=name, labels=labels)
        first = limits_of(self)[0]
        if not leaves([first], cp.Parameter) and (dense(first.value) < 0).any():
            raise ModelError(f"The queue `{name}` cannot start below 0.")
        self._arrivals, self._service = (self._flow(*pair) for pair in roles.items())
        self._definition = self.next == cp.pos(self - self._service) + self._arrivals
        self._definition.set_label(f"queue {name}")
        self._stability = average(self._arrivals) <= average(self._service)
        self._stability.set_label(f"stability of {name}")
        self._flows = [
            Average(flow, f"{role} of {name}")
            for role, flow in zip(roles, flows_of(self), strict=True)
        ]

    def _flow(self, role: str, given: Any) -> cp.Expression:
        what = f"The {role} of the queue `{self.name()}`"
        if not isinstance(given, cp.Expression):
            if axes_of_data(given):
                given, self._axes = matched_argument(given, self._axes, what)
                self.next._axes = self._axes  # noqa: SLF001
            if ((numbers := as_array(given, what)) < 0).any():
                raise ModelError(f"{what} cannot be negative.")
            given = cp.Constant(numbers)
        require_of_one_slot(what, given)
        for other in leaves([given], Queue):
            raise ModelError(
                f"{what} is `{quoted(given)}`, which holds the queue `{other.name()}`. Make what "
                f"is passed on a decision, under a rule such as `sent <= {other.name()}`."
            )
        return given if given.shape == self.shape else given + np.zeros(self.shape)

    def _renewed(self, new: Callable[[Any], Any]) -> Queue:
        """Return a like queue, with what ``new`` makes of its parts."""
        labels = [axis.labels for axis in axes_of_state(self)]
        options = {"name": self.name(), "labels": labels if any(labels) else None}
        return Queue(*map(new, flows_of(self)), start=new(self._start), **options)


def flows_of(queue: Queue) -> tuple[cp.Expression, cp.Expression]:
    """Return the arrivals and the service of one slot."""
    return queue._arrivals, queue._service  # noqa: SLF001


def mean_flows_of(queue: Queue) -> list[Average]:
    """Return what stands for their time averages."""
    return queue._flows  # noqa: SLF001


def definition_of(queue: Queue) -> cp.Constraint:
    """Return the rule that moves it."""
    return queue._definition  # noqa: SLF001


def stability_of(queue: Queue) -> cp.Constraint:
    """Return the constraint that it adds."""
    return queue._stability  # noqa: SLF001
