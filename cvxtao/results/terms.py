"""Splits an objective into the terms that the user added up, such as the kinds of penalty."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer
from cvxtao.base.printing import quoted, without_data
from cvxtao.base.signal import Average
from cvxtao.errors import Error
from cvxtao.model.model import Model
from cvxtao.timeline.slots import Slots
from cvxtao.timeline.timeline import Timeline

_MOST_TERMS, _MOST_NUMBERS = 30, 20_000_000
_LINEAR = ("sum", "negative", "multiply", "matmul", "divide", "reshape", "PlainAverage")


def terms_of(
    model: Model, data: Timeline, slots: Slots, inputs: Array
) -> tuple[tuple[str, float], ...]:
    """Return each term's name and value, or nothing unless there are several that add up."""
    statement = model.statement
    terms = _split(statement.objective.args[0], is_whole=True)
    if not 1 < len(terms) <= _MOST_TERMS or data.count * model.columns > _MOST_NUMBERS:
        return ()
    known = model.variables.keyed(inputs)
    values = list(known.items())
    if new := [v for term in terms for v in term.variables() if v not in known]:
        objective = type(statement.objective)(sum(terms))
        try:
            other = Model(
                statement.variant(objective, [], statement.rules.given), model.values, is_loose=True
            )
            timeline = Timeline(other, data.data, data.count, cyclic=data.cyclic)
            actions = np.vstack([block[:, : model.width] for block in slots.blocks()])
            means = other.extended.keyed(
                timeline.extended(timeline.completed(actions)).mean(axis=0)
            )
        except Error:
            return ()
        values += [(variable, means[variable]) for variable in new]
    freezer = Freezer(model.values)
    for variable, value in values:
        freezer.alias(variable, cp.Constant(value), "the objective")
    with np.errstate(all="ignore"):
        found = [float(np.sum(freezer.frozen(term, "the objective").value)) for term in terms]
        whole = model.sign * model.program.objective(model.program.terms(inputs))[0]
    if not abs(sum(found) - whole) <= 1e-6 * np.abs(found).sum():
        return ()
    return tuple(zip(map(_name, terms), found, strict=True))


def _split(expression: Any, *, is_whole: bool = False) -> list[Any]:
    """Return terms of the same shape that add up to an expression. A label holds one together."""
    if expression.label and not is_whole:
        return [expression]
    if isinstance(expression, Average):
        inner = _split(expression.expression)
        if len(inner) == 1:
            return [expression]
        return [Average(term, f"average({quoted(term, 60)})") for term in inner]
    if kind_of(expression) == "add":
        terms = [term for argument in expression.args for term in _split(argument)]
        return terms if all(t.shape == expression.shape for t in terms) else [expression]
    varying = [argument for argument in expression.args if argument.variables()]
    if len(varying) != 1 or kind_of(expression) not in _LINEAR:
        return [expression]
    terms = _split(varying[0])
    others = ([term if own is varying[0] else own for own in expression.args] for term in terms)
    return (
        [expression]
        if len(terms) == 1
        else [internals.with_arguments(expression, a) for a in others]
    )


def _name(term: Any) -> str:
    """Go by the outermost label, if it covers all that varies in the term."""
    part = term
    while not part.label:
        inner = [part.expression] if isinstance(part, Average) else part.args
        if len(inner := [own for own in inner if own.variables()]) != 1:
            return without_data(quoted(term, 90))
        part = inner[0]
    return str(part.label)
