"""`State` and `previous`: quantities that link one slot to the next."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import as_array, as_shape, dense
from cvxtao.base.checks import require_real
from cvxtao.base.labels import Axes, Naming, entry_name, read_labels, unlabelled
from cvxtao.base.parameters import leaves, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, PlainAverage, Quantity
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision, axes_of_expression
from cvxtao.sets.base import matched_argument

#: What a state is given, in the order in which it is kept.
LIMITS = ("start", "lower", "upper", "the lower end", "the upper end")
_NUMBERS = itertools.count(1)


class State(Quantity):
    """A quantity at the start of a slot, such as a charge or a temperature.

    Exactly one rule of the problem, ``state.next == expression``, says what it is at the end of
    the slot. In the objective or a constraint it stands for its time average.

    Parameters
    ----------
    shape : int or tuple of int
    start : number, array or parameter
        Its value before the first slot. In a cyclic plan it must end there too.
    lower, upper : number, array or expression of signals, optional
        They bound ``state.next`` in every slot.
    end : (lower, upper), optional
        Bounds after the last slot. Either may be None.
    name : str, optional
    labels : sequence, optional
        As for a `Decision`. By default it has those of the decisions in its rule.

    Examples
    --------
    >>> import cvxtao as tao
    >>> price, pump = tao.Signal([3, 1, 4, 2]), tao.Decision(tao.sets.Grid([0, 2]))
    >>> tank = State(start=1, lower=0, upper=2)
    >>> flow = tank.next == tank + pump - 1
    >>> plan = tao.Problem(cp.Minimize(tao.average(price * pump)), rules=flow).plan()
    >>> plan.schedule[pump], plan.schedule[tank]
    (array([0., 2., 0., 2.]), array([1., 0., 1., 0.]))
    """

    def __init__(
        self,
        shape: Any = (),
        *,
        start: Any = 0,
        lower: Any = None,
        upper: Any = None,
        end: Any = None,
        name: str | None = None,
        labels: Any = None,
    ) -> None:
        super().__init__(as_shape(shape), name=f"state{next(_NUMBERS)}" if name is None else name)
        self._axes = unlabelled(self.shape) if labels is None else read_labels(labels, self.shape)
        if end is not None and not (isinstance(end, tuple | list) and len(end) == 2):
            raise TypeError(
                f"end must be a pair (lower, upper), of which either may be None, not "
                f"`{quoted(end)}`. For one exact value, give it twice."
            )
        given = start, lower, upper, *(end or (None, None))
        # They are attributes, so that a search for signals and parameters finds them.
        self._start, self._lower, self._upper, self._least, self._most = map(
            self._read, LIMITS, given
        )
        require_consistent(self, lambda limit: limit)
        self._next = Next(self)

    @property
    def next(self) -> Next:
        """Its value at the end of the slot."""
        return self._next

    def _read(self, role: str, given: Any) -> cp.Expression | None:
        what = f"{role} of the state `{self.name()}`"
        if given is None and role != "start":
            return None
        if not isinstance(given, cp.Expression) or signals_in(given):
            given, self._axes = matched_argument(given, self._axes, what)
        if not isinstance(given, cp.Expression):
            given = cp.Constant(as_array(given, what, finite=role == "start"))
        if role == "start" and (given.variables() or signals_in(given)):
            raise ModelError(f"The {what} must be numbers or a parameter, not `{quoted(given)}`.")
        try:
            np.broadcast_to(np.empty(given.shape, bool), self.shape)
        except ValueError:
            mend = "Give it one number, or one for each entry."
            if type(self) is State:
                mend = f"Give the shape first, as in State({given.shape}, ...)."
                mend += " A bound that varies by slot is a cvxtao.Signal." * (role != "start")
            raise ModelError(
                f"The state `{self.name()}` has shape {self.shape}, but {role} has shape "
                f"{given.shape}. {mend}"
            ) from None
        return given

    def _renewed(self, new: Callable[[Any], Any]) -> State:
        """Return a like state, with what ``new`` makes of its limits."""
        start, lower, upper, *end = (None if e is None else new(e) for e in limits_of(self))
        labels = [axis.labels for axis in self._axes]
        limits = {"start": start, "lower": lower, "upper": upper, "end": end}
        other = State(
            self.shape, **limits, name=self.name(), labels=labels if any(labels) else None
        )
        other._axes = other.next._axes = self._axes  # noqa: SLF001
        return other


class Next(Quantity):
    """A state at the end of a slot."""

    def __init__(self, state: State) -> None:
        super().__init__(state.shape, name=f"{state.name()}.next")
        self.state, self._axes = state, state._axes  # noqa: SLF001

    def _renewed(self, new: Callable[[Any], Any]) -> Next:
        """Return that of the new state."""
        return new(self.state).next  # type: ignore[no-any-return]


class Previous(State):
    """A state whose next value is that of `source`."""

    def __init__(self, source: cp.Expression, start: Any, is_unknown: bool) -> None:
        name = f"previous({quoted(source, 50)})"
        axes = axes_of_expression(source, source.variables())
        labels = [axis.labels for axis in axes] if any(axis.labels for axis in axes) else None
        super().__init__(source.shape, start=start, name=name, labels=labels)
        self.source, self.is_unknown, self._axes = source, is_unknown, axes

    def _renewed(self, new: Callable[[Any], Any]) -> Previous:
        """Return that of the new source."""
        return Previous(new(self.source), new(self._start), self.is_unknown)


def previous(expression: Any, start: Any = 0) -> cp.Expression:
    """Return the value that an expression of one slot had one slot earlier.

    Parameters
    ----------
    expression : cp.Expression
    start : number, array or "unknown"
        Its value before the first slot. If that is unknown, a rule or term that reaches there is
        left out. In a cyclic plan the first slot sees the last instead.

    Examples
    --------
    >>> import cvxtao as tao
    >>> on = tao.Decision(tao.sets.Binary())
    >>> changes = tao.average(cp.abs(on - previous(on)))
    >>> tao.Problem(cp.Minimize(changes)).evaluate([0, 1, 1, 0]).value
    0.5
    """
    if not isinstance(expression, cp.Expression):
        raise TypeError(f"previous takes a CVXPY expression, not {type(expression).__name__}.")
    if (is_unknown := isinstance(start, str)) and start != "unknown":
        raise ValueError(f'start must be numbers or "unknown", not {start!r}.')
    require_of_one_slot(f"previous({quoted(expression, 60)})", expression)
    return Previous(expression, 0 if is_unknown else start, is_unknown)


def require_of_one_slot(name: str, expression: cp.Expression) -> None:
    """Refuse an expression whose value does not follow from one slot's actions, states and data."""
    require_real(name, expression)
    for average in leaves([expression], Average | PlainAverage):
        shown = average.name() if isinstance(average, Average) else f"average({quoted(average)})"
        raise ModelError(
            f"{name} holds {shown}, which has no value in a single slot. Leave it out."
        )
    for variable in expression.variables():
        if not isinstance(variable, Decision | Quantity):
            raise ModelError(
                f"{name} holds the ordinary variable `{variable.name()}`, so the actions would not "
                "fix its value. Make that a cvxtao.Decision or a cp.Parameter."
            )


def limits_of(state: State) -> tuple[Any, ...]:
    """Return a state's `LIMITS`, each an expression or None."""
    return state._start, state._lower, state._upper, state._least, state._most  # noqa: SLF001


def axes_of_state(state: State) -> Axes:
    """Return the labels that a state was given."""
    return state._axes  # noqa: SLF001


def require_consistent(state: State, frozen: Callable[[Any], Any]) -> None:
    """Refuse limits that contradict each other, as far as they are known numbers."""
    start, lower, upper, least, most = (
        np.broadcast_to(dense(limit.value), state.shape).ravel()
        if limit is not None and not leaves([limit], cp.Parameter | cp.Variable)
        else np.full(state.size, np.nan)
        for limit in (None if own is None else frozen(own) for own in limits_of(state))
    )
    start_mend = "Widen the bounds, or start within them, as in State(start={:g}, ...)."
    for low, high, fault, mend in (
        (lower, upper, "has a lower bound of {:g}, above its upper bound of {:g}", "Swap them."),
        (lower, start, "starts at {1:g}, below its lower bound of {0:g}", start_mend),
        (start, upper, "starts at {:g}, above its upper bound of {:g}", start_mend),
        (least, most, "must end at {:g} or more, and at {:g} or less", "Swap the two ends."),
        (least, upper, "must end at {:g} or more, above its upper bound of {:g}", "Change one."),
        (lower, most, "must end at {1:g} or less, below its lower bound of {0:g}", "Change one."),
    ):
        for entry in np.flatnonzero(low - high > 1e-12 * np.minimum(np.abs(low), np.abs(high)))[:1]:
            name = entry_name(state.name(), axes_of_state(state), entry)
            bound = (high if low is start else low)[entry]
            raise ModelError(
                f"The state `{name}` {fault.format(low[entry], high[entry])}. {mend.format(bound)}"
            )


def adopt_labels(state: State, definition: cp.Expression) -> None:
    """Give a state without labels those that its rule gets from the decisions and the signals."""
    if definition.shape == state.shape and not any(axis.labels for axis in axes_of_state(state)):
        own = axes_of_expression(definition, definition.variables())
        state._axes = state.next._axes = own  # noqa: SLF001


def naming_of_state(state: State) -> Naming:
    """Return a state's name and labels."""
    own = axes_of_state(state)
    return Naming(state.name(), own, any(axis.labels for axis in own))
