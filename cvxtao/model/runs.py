"""`Runs`: how long something stays on and off, and what switching it costs."""

from __future__ import annotations

import copy
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, as_array
from cvxtao.base.labels import axes_of_data
from cvxtao.base.parameters import leaves, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import PlainAverage
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision, tracer_of


class Runs:
    """A rule on how long a switch stays on and off, and on what switching it costs.

    Parameters
    ----------
    switch : expression
        Affine in the decisions, and 0 or 1 in every slot. Each entry is a switch of its own, and
        the other arguments broadcast to it. A Series or a DataFrame is matched by label.
    min_on, min_off, max_on, max_off : int
        The least and the most slots in a row.
    max_starts : int, optional
        Over the whole schedule.
    start_cost, stop_cost : float
        Their sum over the schedule, divided by its slots, worsens the value.
    before : int or "unknown", optional
        It has been on for so many slots, or off for minus so many. By default it has long been
        off, and `max_off` counts from the first slot. If that is unknown, the first run is free of
        its minimum, and the first slot has no start or stop.

    Examples
    --------
    >>> import cvxtao as tao
    >>> price, on = tao.Signal([1, 5, 1, 2, 9, 9]), tao.Decision(tao.sets.Binary())
    >>> cost = cp.Minimize(tao.average(price * on))
    >>> tao.Problem(cost, [on >= 1 / 3], rules=[Runs(on, min_on=2)]).plan().schedule[on]
    array([0., 0., 1., 1., 0., 0.])
    """

    def __init__(
        self,
        switch: cp.Expression,
        *,
        min_on: Any = 1,
        min_off: Any = 1,
        max_on: Any = None,
        max_off: Any = None,
        max_starts: Any = None,
        start_cost: Any = 0,
        stop_cost: Any = 0,
        before: Any = None,
    ) -> None:
        if not isinstance(switch, cp.Expression):
            raise TypeError(f"switch must be a CVXPY expression, not {type(switch).__name__}.")
        variables, self._switch = switch.variables(), switch
        is_of_decisions = variables and all(isinstance(v, Decision) for v in variables)
        if not is_of_decisions or not switch.is_affine() or signals_in(switch):
            raise ModelError(
                f"A switch must be affine in decisions alone, and `{quoted(switch)}` is not."
            )
        for average in leaves([switch], PlainAverage):
            raise ModelError(
                f"A switch is on or off in a single slot, where average({quoted(average)}) has no "
                "value. Leave out the average."
            )
        is_unknown = isinstance(before, str)
        if is_unknown and before != "unknown":
            raise ValueError(f'before must be a number of slots or "unknown", not {before!r}.')
        self._numbers = numbers = {
            "min_on": self._read("min_on", min_on, 1),
            "min_off": self._read("min_off", min_off, 1),
            "max_on": self._read("max_on", max_on, 1, np.inf),
            "max_off": self._read("max_off", max_off, 1, np.inf),
            "max_starts": self._read("max_starts", max_starts, 0, np.inf),
            "start_cost": self._read("start_cost", start_cost, 0),
            "stop_cost": self._read("stop_cost", stop_cost, 0),
            "before": np.full(switch.size, np.nan)
            if is_unknown
            else self._read("before", before, -np.inf, 0.0),
        }
        if before is not None and not numbers["before"].all():
            raise ValueError("before must not be 0. It is k if on for k slots, and -k if off.")
        for state in ("on", "off"):
            if (numbers[f"min_{state}"] > numbers[f"max_{state}"]).any():
                raise ModelError(f"In {self!r}, min_{state} is more than max_{state}.")

    def _read(self, name: str, given: Any, least: float, absent: float | None = None) -> Array:
        if given is None and absent is not None:
            return np.full(self._switch.size, absent)
        values = given
        if axes_of_data(given):
            values = tracer_of(self._switch.variables()).entry_values(self._switch, given, name)
        values, is_cost = as_array(values, name, finite=absent != np.inf), name.endswith("cost")
        if (values < least).any() or not (is_cost or (values == values.round()).all()):
            kind = "a number" if is_cost else "a whole number"
            floor = f" of at least {least:g}" if np.isfinite(least) else ""
            raise ValueError(f"{name} must be {kind}{floor}, not {quoted(given)}.")
        try:
            return np.broadcast_to(values, self._switch.shape).flatten()
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}, and the switch has {self._switch.shape}."
            ) from None

    def __repr__(self) -> str:
        return f"Runs({quoted(self._switch, 60)})"


def parts_of(runs: Runs) -> tuple[cp.Expression, dict[str, Array]]:
    """Return the switch, and each argument with an entry for each of the switch's."""
    return runs._switch, runs._numbers  # noqa: SLF001


def in_full(runs: Runs) -> str:
    """Print a rule with those of its numbers that are not the default."""
    switch, numbers = parts_of(runs)
    parts = [quoted(switch, 60)]
    for name, values in numbers.items():
        if np.isnan(values).all():
            parts.append(f'{name}="unknown"')
        elif (values != {"min": 1, "max": np.inf}.get(name[:3], 0)).any():
            shown = [
                f"{value:g}" for value in (values if np.unique(values).size > 1 else values[:1])
            ]
            listed = ", ".join(shown[:6] + ["..."] * (len(shown) > 6))
            parts.append(f"{name}=[{listed}]" if shown[1:] else f"{name}={listed}")
    return f"Runs({', '.join(parts)})"


def with_switch(runs: Runs, switch: cp.Expression) -> Runs:
    """Return the same rule on another switch of that shape."""
    other = copy.copy(runs)
    other._switch = switch  # noqa: SLF001
    return other
