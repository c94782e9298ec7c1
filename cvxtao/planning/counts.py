"""The problem of choosing slot counts, as conic data with some whole columns."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask, join
from cvxtao.convex.affine import picking, placed
from cvxtao.convex.expression import Expressed
from cvxtao.convex.reader import read
from cvxtao.convex.relaxation import relax
from cvxtao.convex.scaling import rescale
from cvxtao.model.form import Form
from cvxtao.model.keyed import Layout
from cvxtao.reference.master import Block, assembled
from cvxtao.sets.base import DecisionSet, flat_bounds, formulate
from cvxtao.sets.formulation import Formulation, Request, Use, listed

# Writing out every slot is exact for any set with constraints, but only so many entries are viable.
_MOST_WRITTEN_OUT = 600


@dataclass(frozen=True)
class SlotCounts:
    """One decision's total over the horizon, under constraints that make it a sum of members.

    ``is_complete`` says whether every such sum is allowed, or only those of a pool of members.
    """

    total: cp.Variable
    formulation: Formulation
    is_complete: bool
    is_written_out: bool = False
    #: What the slots add to the objective beyond their mean, in total. Only a lone part has it.
    cost: cp.Variable | None = None


def slot_counts_of(
    members: DecisionSet, horizon: int, pool: Array, *, write_out: bool
) -> SlotCounts:
    """Count by the set's own structure if it has one, else slot by slot, else over the pool."""
    request = Request(Use.SLOTS, horizon, horizon)
    total = request.total_within(*flat_bounds(members))
    own = formulate(members, total, request)
    is_viable = horizon == 1 or horizon * total.size <= _MOST_WRITTEN_OUT
    may_write_out = own is None and write_out and is_viable
    if may_write_out and (own := _slot_by_slot(members, total, horizon)) is not None:
        return SlotCounts(total, own, is_complete=True, is_written_out=True)
    return SlotCounts(
        total, own or listed(np.unique(pool, axis=0), total, request), own is not None
    )


def _slot_by_slot(members: DecisionSet, total: cp.Variable, horizon: int) -> Formulation | None:
    request, rules = Request(Use.MEMBER), []
    lower, upper = flat_bounds(members)
    slots = [request.total_within(lower, upper) for _ in range(horizon)]
    close = 1e-8 * np.minimum(upper - lower, 1.0)
    for slot in slots:
        if (own := formulate(members, slot, request)) is None:
            return None
        rules += own.rules

    def split(count: int) -> Array:
        values = np.array([slot.value for slot in slots])
        return np.where(np.abs(values - values.round()) < close, values.round() + 0.0, values)

    return Formulation([*rules, total == cp.sum(cp.vstack(slots), axis=0)], split)


class CountProblem:
    """The form, with each average a total over the horizon, scaled and canonicalized.

    ``size`` is that of the objective near its best. With ``softly``, it minimises the violation
    of the constraints, and the objective only a little.
    """

    def __init__(
        self,
        form: Form,
        counts: list[SlotCounts],
        horizon: int,
        size: float | None,
        *,
        softly: bool,
    ) -> None:
        self._counts, self._horizon = counts, horizon
        blocks, variables = [], []
        for part in counts:
            reading = read(
                [("a set", rule) for rule in part.formulation.rules],
                [part.total, *([] if part.cost is None else [part.cost])],
            )
            average = placed(sp.eye_array(part.total.size) / horizon, 0, reading.program.inputs)
            blocks.append(Block(reading.program, average, True))
            variables += reading.variables
        self._layout = Layout.of(variables)
        program, _ = assembled(form, blocks, elastic=True)
        if counts[0].cost is not None:
            extra = picking([form.program.inputs + counts[0].total.size], program.width)
            program = replace(program, objective=program.objective + extra.times(1 / horizon))
        self._own = slice(form.program.inputs, program.inputs)
        whole = join(np.full(v.size, _is_whole(v)) for v in variables) > 0
        # A whole variable keeps the unit 1, or it would be whole no longer.
        typical = (
            np.r_[form.typical[0], np.where(whole, 0.0, program.lower[self._own])],
            np.r_[form.typical[1], np.where(whole, 1.0, program.upper[self._own])],
        )
        if softly:
            soft = np.r_[form.origin >= 0, np.zeros(len(program.rows) - form.origin.size, bool)]
            relaxation = relax(program, typical, soft)
            cost = relaxation.objective.times(1e-4 / form.ranges.objective)
            program = replace(relaxation.program, objective=relaxation.program.objective + cost)
            typical = relaxation.typical
        scaled = rescale(program, typical, None if softly else size)
        assert scaled is not None  # The reference found a point within the same bounds.
        self._scaled, inputs = scaled, cp.Variable(scaled.program.inputs)
        expressed = Expressed(scaled.program, inputs)
        problem = cp.Problem(
            cp.Minimize(expressed.scalar(scaled.program.objective)), expressed.constraints
        )
        self.data = internals.ConicData(problem, cp.CLARABEL, quadratic=False)
        #: One unit of the data's objective, in the user's.
        self.unit = scaled.objective
        self._columns = self.data.columns(inputs)
        self.whole: Mask = np.zeros(self.data.cost.size, bool)
        self.whole[self._columns[scaled.inputs[self._own][whole].used()]] = True

    def value(self, solution: Array) -> float:
        """Return a solution's objective in the user's units."""
        return self.in_users_units(float(self.data.cost @ solution))

    def in_users_units(self, cost: float) -> float:
        """Convert a value of ``data.cost @ solution``."""
        return float((cost + self.data.offset) * self.unit + self._scaled.constant)

    def in_own_units(self, value: float) -> float:
        """Undo `in_users_units`."""
        return float((value - self._scaled.constant) / self.unit - self.data.offset)

    def slots(self, solution: Array) -> Array:
        """Return the slots that a solution counts, one a row."""
        values = self._scaled.point(solution[self._columns])[self._own]
        for variable, value in self._layout.keyed(values).items():
            internals.assign(variable, np.array(value))
        return np.hstack([part.formulation.split(self._horizon) for part in self._counts])


def _is_whole(variable: cp.Variable) -> bool:
    return bool(variable.attributes["integer"] or variable.attributes["boolean"])
