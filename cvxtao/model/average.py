"""`average`, and the checks on where signals may stand."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from cvxtao.base import internals
from cvxtao.base.checks import require_real
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import leaves, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, PlainAverage, Quantity, Signal
from cvxtao.errors import ModelError, warn
from cvxtao.model.decision import Decision
from cvxtao.model.lifting import is_linear_in_its_arguments
from cvxtao.model.state import Previous


def average(expression: Any) -> cp.Expression:
    """Return the time average of an expression of one slot.

    The expression may hold decisions, states, signals and `previous`, in any atom. What is
    returned is affine, and its ``.value`` is set like a decision's.

    Examples
    --------
    >>> import cvxtao as tao
    >>> rates, serve = tao.Signal([[1, 4], [3, 2]]), tao.Decision(tao.sets.OneHot(2))
    >>> mean_rate = average(cp.multiply(rates, serve))
    >>> _ = tao.Problem(cp.Maximize(cp.sum(mean_rate))).reference()
    >>> mean_rate.value.round(6)
    array([1.5, 2. ])
    """
    if not isinstance(expression, cp.Expression):
        raise TypeError(f"average takes a CVXPY expression, not {type(expression).__name__}.")
    text = quoted(expression, 60)
    for variable in expression.variables():
        if not isinstance(variable, Decision | Quantity):
            what = "another average" if isinstance(variable, Average) else "not a Decision"
            raise ModelError(
                f"`{variable.name()}` in average({text}) is {what}, so it has no value in a single "
                "slot. Move it outside."
            )
    require_real(f"average({text})", expression)
    if expression.is_affine() and not signals_in(expression):
        return PlainAverage(expression) if expression.variables() else expression
    for part in leaves([expression], cp.Expression):
        if not part.args or not (inner := leaves(part.args, PlainAverage)):
            continue
        is_product = kind_of(part) not in ("add", "concatenate", "hstack", "vstack")
        others = [argument for argument in part.args if not argument.variables()]
        if is_product and any(map(signals_in, others)):
            raise ModelError(
                f"In average({text}), average({quoted(inner[0], 40)}) is multiplied by a signal, "
                "but it has no value in a single slot. Leave out the inner average to use each "
                "slot's action, or multiply it by the signal's mean outside."
            )
        if not is_linear_in_its_arguments(part):
            raise ModelError(
                f"In average({text}), average({quoted(inner[0], 40)}) stands inside an atom, but "
                "it has no value in a single slot. Leave out the inner average to use each slot's "
                "action. Applying the atom to averages alone would be another problem."
            )
    return Average(expression, f"average({text})")


def require_averaged(name: str, item: Any) -> None:
    """Refuse an objective or constraint with a signal that stands outside every average."""
    seen, pending = set(), [(item, item)]
    while pending:
        part, whole = pending.pop()
        if isinstance(part, Signal):
            atoms = (a for a in leaves([item], cp.Expression) if any(p is whole for p in a.args))
            atom = next((a for a in atoms if not a.is_affine() and not leaves([a], Average)), None)
            way = f"write tao.average({quoted(whole)})."
            if atom is not None:
                way = (
                    f"write tao.average({quoted(atom)}) for what each slot pays. With the average "
                    "inside the atom it would be another problem."
                )
            raise ModelError(
                f"The signal `{part.name()}` in {name} (`{quoted(item)}`) has a new value in each "
                f"slot, so it must stand inside an average: {way} "
                "If this must hold in every slot, it is a rule: list it in Problem(rules=[...]), "
                "or put the signal in the decision set."
            )
        if (
            isinstance(part, cp.Expression)
            and any(map(_is_of_previous, part.args))
            and not is_linear_in_its_arguments(part)
        ):
            warn(
                UserWarning,
                f"In {name}, `{quoted(part)}` is of time averages, in which `previous` differs "
                "from the present only by the first and the last slot. For a cost in each slot, "
                "put it inside tao.average. For a limit in each slot, list it in rules=.",
            )
        if id(part) not in seen and not isinstance(part, Average | Quantity):
            seen.add(id(part))
            is_affine = isinstance(whole, cp.Expression) and whole.is_affine()
            is_sided = isinstance(part, Inequality | Equality)
            # A constraint also holds the difference of its sides, which the user never wrote.
            parts = part.args if is_sided else internals.parts(part)
            pending += [(inner, whole if is_affine else inner) for inner in parts]


def _is_of_previous(argument: Any) -> bool:
    is_affine = isinstance(argument, cp.Expression) and argument.is_affine()
    return is_affine and any(isinstance(v, Previous) for v in argument.variables())
