"""Bounds the long-run average of a problem with derived columns, by the mean of a cycle's slots.

That mean keeps one slot's convex relaxation, and its states do not move. For a unit with few states
it is also a mixture of their moves, in which each state is entered as often as it is left.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, join
from cvxtao.convex.affine import Affine
from cvxtao.convex.minimize import minimize
from cvxtao.dynamics.linear_form import long_run_constraints
from cvxtao.dynamics.occupation import moves_of
from cvxtao.errors import InfeasibleError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.rules import Rules
from cvxtao.search.program import ScheduleProgram
from cvxtao.search.written_out import written_out
from cvxtao.timeline.timeline import Timeline

# The seconds that listing the units' states may take.
_TO_LIST = 1.0


def long_run_of_states(model: Model) -> tuple[RuledOptimum, Array]:
    """Return the bound, and shares of the slots that a cycle which reaches it would have."""
    timeline = Timeline(model, {}, 1, cyclic=True, is_endless=True)
    timeline.model = model = model.within(*timeline.bounds())
    listed, form = model.statement.rules, lifted(model)
    rules = Rules(timeline, replace(listed, given=tuple(listed.constraints)))
    encoding = written_out(rules, model.actions.sample(64)[:, : model.width])
    if not encoding.is_complete:
        return RuledOptimum(-np.inf), np.zeros(0)
    row, more, cost, shares = rules.table[0], [], cp.Constant(0.0), []
    if switches := Rules(
        timeline, replace(listed, given=tuple(listed.runs)), is_long_run=True
    ).switches:
        shares.append(starts := cp.Variable(len(switches), bounds=[0, 1]))
        on = switches.levels.matrix @ row[: model.width] + switches.levels.offset
        more, cost = long_run_constraints(switches, on, starts), switches.costs.sum(axis=0) @ starts
    for moves in moves_of(timeline.simulation, clock.now() + _TO_LIST):
        shares.append(taken := cp.Variable(len(moves.values), bounds=[0, 1]))
        balance = _incidence(moves.sources, moves.states) - _incidence(moves.targets, moves.states)
        more += [
            cp.sum(taken) == 1,
            balance @ taken == 0,
            row[moves.columns] == moves.values.T @ taken,
        ]
    encoding = replace(encoding, members=[*encoding.members, *more], cost=cost)
    program = ScheduleProgram(form, encoding)
    if (found := minimize(program.program, program.typical, None)) is None:
        level = replace(program.program, objective=Affine.zero(1, program.program.width))
        if minimize(level, program.typical, None) is None:
            raise InfeasibleError(
                "No schedule keeps the rules and the constraints in the long run, where each state "
                "must come back to where it was. Loosen one, or use plan(horizon, cyclic=False)."
            )
        return RuledOptimum(-np.inf), np.zeros(0)
    found = (
        minimize(program.program, program.typical, None, objective_size=abs(found.value)) or found
        if abs(found.value) > 1e3 * found.error
        else found
    )
    values, multipliers = (
        program.values(found.point),
        np.maximum(found.rows[: form.count], form.floor),
    )
    return RuledOptimum(found.floor, None, 2 * found.error, multipliers), join(
        values[v.id] for v in shares
    )


def _incidence(states: Indices, count: int) -> sp.csr_array:
    return sp.csr_array(
        (np.ones(states.size), (states, np.arange(states.size))), (count, states.size)
    )
