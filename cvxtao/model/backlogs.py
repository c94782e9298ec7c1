"""A problem with queues in other terms: without the backlogs, or with them as a slot's data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Mask
from cvxtao.base.parameters import leaves
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, Signal
from cvxtao.errors import ModelError
from cvxtao.model.average import average
from cvxtao.model.keyed import Keyed
from cvxtao.model.leximin import Leximin
from cvxtao.model.queue import Queue, flows_of, mean_flows_of
from cvxtao.model.rules import Function, ordinary_in
from cvxtao.model.state import Next
from cvxtao.model.statement import Statement


def has_backlog(item: Any) -> bool:
    """Say whether there is a queue anywhere in an item."""
    return isinstance(item, cp.Expression | cp.Constraint) and bool(leaves([item], Queue))


def _with(item: Any, outside: Callable[[Any], Any], inside: Callable[[Any], Any]) -> Any:
    """Replace each queue and its next value, by one function outside averages and one inside."""
    if isinstance(item, Queue) or (isinstance(item, Next) and isinstance(item.state, Queue)):
        return outside(item)
    if not leaves([item], Queue):
        return item
    if isinstance(item, Average):
        return average(_with(item.expression, inside, inside))
    return internals.rebuilt(item, lambda part: _with(part, outside, inside))


def _require_a_cost(item: Any, direction: int) -> None:
    """Refuse an objective that a backlog may improve, since empty queues would then be no bound."""
    if isinstance(item, Queue | Next) and direction <= 0 and has_backlog(item):
        raise ModelError(
            f"The objective may improve as `{quoted(item)}` grows, and then there is no optimum "
            "for a stable queue. Let a backlog only add to the cost."
        )
    if isinstance(item, Average):
        _require_a_cost(item.expression, direction)
    elif item.args and has_backlog(item):
        for part, way in zip(item.args, internals.monotonicity(item), strict=True):
            _require_a_cost(part, direction * way)


def _unless_on_a_backlog(rule: Function, slots: Keyed) -> Any:
    try:
        return rule(slots)
    except KeyError:  # These slots have no queue.
        return []


def without_backlogs(statement: Statement) -> Statement:
    """Return the paper's problem under the stability rows, with no rule or limit on a backlog."""
    objective = statement.objective
    _require_a_cost(objective.expr, 1 if isinstance(objective, cp.Minimize) else -1)

    def empty(queue: Any) -> cp.Expression:
        return cp.Constant(np.zeros(queue.shape))

    if statement.leximin is not None:
        objective = Leximin(_with(statement.leximin.expression, empty, empty))
    else:
        objective = _with(objective, empty, empty)
    constraints = [c for c in statement.constraints if not has_backlog(c)]
    rules = [
        partial(_unless_on_a_backlog, r) if any(r is f for f in statement.rules.functions) else r
        for r in statement.rules.given
        if not has_backlog(r)
    ]
    return statement.variant(objective, constraints, rules)


def may_bound_by_a_backlog(statement: Statement) -> bool:
    """Say whether what `without_backlogs` leaves out may limit an ordinary variable."""
    limits = filter(has_backlog, [*statement.constraints, *statement.rules.constraints])
    return bool(ordinary_in(list(limits)) or statement.rules.functions)


def with_known_backlogs(statement: Statement) -> tuple[Statement, list[Signal]]:
    """Return the problem of one slot, in which each backlog is a signal, and those signals.

    Its averages include each queue's arrivals and service.
    """
    if not (queues := statement.rules.queues):
        return statement, []
    if statement.known_backlogs is not None:
        return statement.known_backlogs
    signals = {q.id: Signal(shape=q.shape, name=f"backlog of {q.name()}") for q in queues}
    means = {key: Average(signal, signal.name()) for key, signal in signals.items()}

    def outside(item: Any) -> cp.Expression:
        return means[(item.state if isinstance(item, Next) else item).id]

    def inside(item: Any) -> cp.Expression:
        if isinstance(item, Queue):
            return signals[item.id]
        arrivals, service = flows_of(item.state)
        return cp.pos(signals[item.state.id] - service) + arrivals

    objective, *constraints = (_with(item, outside, inside) for _, item in statement.items)
    given = [rule for rule in statement.rules.given if not isinstance(rule, Queue)]
    rules = [_with(r, inside, inside) if has_backlog(r) else r for r in given]
    flows = [mean for queue in queues for mean in mean_flows_of(queue)]
    found = statement.variant(objective, constraints, rules, flows)
    listed = {signal.id for signal in found.signals}
    found.signals += [signal for signal in signals.values() if signal.id not in listed]
    statement.known_backlogs = found, list(signals.values())
    return statement.known_backlogs


def queue_entries(statement: Statement) -> Mask:
    """Say which entries of all the states, `previous` included, are backlogs."""
    states = [*statement.transitions.states, *statement.transitions.previous]
    return np.repeat([isinstance(s, Queue) for s in states], [s.size for s in states]) > 0
