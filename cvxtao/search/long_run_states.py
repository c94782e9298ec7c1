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
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.minimize import Solution, minimize
from cvxtao.convex.program import Program
from cvxtao.convex.relaxation import relax
from cvxtao.dynamics.linear_form import long_run_constraints
from cvxtao.dynamics.occupation import moves_of
from cvxtao.errors import InfeasibleError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.rules import Rules
from cvxtao.search.program import ScheduleProgram
from cvxtao.search.written_out import bare_oracles, written_out
from cvxtao.sets.base import formulate, is_chance
from cvxtao.sets.formulation import Request, Use
from cvxtao.sets.listing import UNLISTED
from cvxtao.sets.scenarios import whatever_comes_up
from cvxtao.timeline.timeline import Timeline

# The seconds that listing the units' states may take, and those that the first solver gets.
_TO_LIST, _TO_SOLVE = 1.0, 1.0
# Rows that need more slack than this, as a share of their ranges, cannot be kept.
_SLACK = 1e-7


def long_run_of_states(model: Model) -> tuple[RuledOptimum, Array]:
    """Return the bound, and shares of the slots that a cycle which reaches it would have."""
    pairs = zip(model.sets, model.decisions.spans, strict=True)
    if by_chance := [(members, span) for members, span in pairs if is_chance(members)]:
        model = Model(model.statement.over(list(map(whatever_comes_up, model.sets))), model.values)
    timeline = Timeline(model, {}, 1, cyclic=True, is_endless=True)
    timeline.model = model = model.within(*timeline.bounds())
    listed, form, derived = model.statement.rules, lifted(model), model.derived
    assert derived is not None
    reach = np.array(timeline.simulation.bounds)[..., derived.nexts]
    if by_chance and not np.isfinite(reach).all():
        return RuledOptimum(-np.inf), np.zeros(0)  # Chance has no cycles, so it may drift for ever.
    rules = Rules(timeline, replace(listed, given=tuple(listed.constraints)))
    if bare_oracles(timeline) or not (encoding := written_out(rules)).is_complete:
        return RuledOptimum(-np.inf), np.zeros(0)
    row, more, cost, shares = rules.table[0], [], cp.Constant(0.0), []
    if switches := Rules(
        timeline, replace(listed, given=tuple(listed.runs)), is_long_run=True
    ).switches:
        shares.append(starts := cp.Variable(len(switches), bounds=[0, 1]))
        on = switches.levels.matrix @ row[: model.width] + switches.levels.offset
        more, cost = long_run_constraints(switches, on, starts), switches.costs.sum(axis=0) @ starts
    for members, span in by_chance:  # Their odds limit the mean action.
        hull = formulate(members, row[span], Request(Use.HULL))
        more += hull.rules if hull else []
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
    if (found := _solved(program.program, program.typical)) is None:
        elastic = relax(program.program, program.typical, np.ones(len(program.program.rows), bool))
        slack = _solved(elastic.program, elastic.typical)
        if slack is not None and slack.floor > _SLACK:
            raise InfeasibleError(
                "No schedule keeps the rules and the constraints in the long run, where each state "
                "must come back to where it was. Loosen one, or use plan(horizon, cyclic=False)."
            )
        return RuledOptimum(-np.inf), np.zeros(0)
    if abs(found.value) > 1e3 * found.error:
        found = _solved(program.program, program.typical, abs(found.value)) or found
    values, multipliers = (
        program.values(found.point),
        np.maximum(found.rows[: form.count], form.floor),
    )
    bracket = RuledOptimum(found.floor, None, 2 * found.error, multipliers)
    listing = derived.listing
    is_counted = (listing.parts != UNLISTED) & (listing.members % 1 == 0).all(axis=0)
    counted = join(values[v.id] for v in rules.slots)[is_counted]
    return bracket, join([counted, *(values[v.id] for v in shares)])


def _solved(program: Program, typical: Box, size: float | None = None) -> Solution | None:
    """The simplex method can stall on the moves' balance, so Clarabel may have to take over."""
    return minimize(program, typical, None, objective_size=size, seconds=_TO_SOLVE) or minimize(
        program, typical, None, objective_size=size, order=[cp.CLARABEL]
    )


def _incidence(states: Indices, count: int) -> sp.csr_array:
    return sp.csr_array(
        (np.ones(states.size), (states, np.arange(states.size))), (count, states.size)
    )
