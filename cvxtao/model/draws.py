"""A problem with `Scenarios` in other terms: with each slot's draw as a signal."""

from cvxtao.base.arrays import Indices
from cvxtao.base.signal import Signal
from cvxtao.model.statement import Statement
from cvxtao.sets.scenarios import Drawn, Scenarios


def with_known_draws(statement: Statement, draws: Indices | None = None) -> Statement:
    """Return that statement, if states or queues need it. Their slots are foreseen and gone over.

    ``draws`` is a recording, with a column for each decision under chance.
    """
    sets = list(statement.sets)
    by_chance = [(at, own) for at, own in enumerate(sets) if isinstance(own, Scenarios)]
    if not (by_chance and statement.rules.has_derived):
        return statement
    for column, (at, members) in enumerate(by_chance):
        name = f"scenario of {statement.decisions[at].name()}"
        sets[at] = Drawn(members, Signal(None if draws is None else draws[:, column], name=name))
    return statement.over(sets)
