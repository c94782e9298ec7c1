"""The one-shot problem, with each decision in its exact hull or in the hull of some members."""

from dataclasses import dataclass, field, replace
from functools import reduce
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse, as_shape, join
from cvxtao.convex.affine import Affine, placed
from cvxtao.convex.magnitudes import Box, completed_box, zoomed
from cvxtao.convex.minimize import Solution, minimize
from cvxtao.convex.program import Program
from cvxtao.model.form import Form, read_region
from cvxtao.reference.pool import Columns
from cvxtao.sets.base import DecisionSet, flat_bounds, has_own_hull, is_wholly_builtin


@dataclass(frozen=True)
class Block:
    """A convex region of inputs, and the decision as a function of them."""

    region: Program
    decision: Affine
    is_hull: bool


@dataclass(frozen=True)
class Rescaling:
    """How to scale one attempt: around ``centre``, the inputs of the model, or over all of Y."""

    centre: Array | None = None
    share: float = 1.0
    objective_size: float | None = None
    order: list[str] | None = None

    def box(self, form: Form) -> Box:
        """Return the typical inputs of the form's convex side."""
        if self.centre is None:
            return form.typical
        x, ordinary = np.split(self.centre, [form.model.size])
        lower, upper = completed_box(form.program, form.typical)
        radius = np.maximum(
            np.abs(upper - lower) / 2, np.r_[np.zeros(form.links), np.abs(ordinary)]
        )
        return zoomed(
            (-radius, radius), np.r_[form.coupling[form.priced :] @ x, ordinary], self.share
        )


@dataclass(frozen=True)
class Candidate:
    """A solution of the master problem.

    Attributes
    ----------
    inputs : array
        The model's: the decisions, then the ordinary variables.
    blocks : list of array
        The inputs of each block.
    columns : dict
        What the point mixes, for each set that has no hull constraints.
    outside, slack : float
        How far the point is from the hulls; and from those or the elastic rows. In scaled units.
    """

    inputs: Array
    multipliers: Array
    blocks: list[Array]
    outside: float
    solution: Solution
    slack: float = 0.0
    columns: dict[int, Columns] = field(default_factory=dict)
    #: The decisions as a function of the blocks' inputs, if a master problem gave the point.
    decisions: Affine | None = None


# A built-in set never changes. Its block is kept beside it, and so stays out of its pickle.
_BLOCKS: WeakKeyDictionary[DecisionSet, Block | None] = WeakKeyDictionary()


def hull_block(members: DecisionSet) -> Block | None:
    """Return the block of a set's exact hull, if it has one."""
    if not (is_wholly_builtin(members) and has_own_hull(members)):
        return _read_hull(members)
    if members not in _BLOCKS:
        _BLOCKS[members] = _read_hull(members)
    return _BLOCKS[members]


def _read_hull(members: DecisionSet) -> Block | None:
    shape = as_shape(members.shape)
    variable = cp.Variable(shape)
    rules = members.hull(variable)
    if rules is None:
        return None
    region = read_region(variable, rules, f"the hull of {members!r}")
    lower, upper = flat_bounds(members)
    region = region.bounded(lower, upper)
    # Rows that only repeat the bounds would make the solver's work larger.
    rows, matrix = region.rows, region.rows.matrix[:, : region.inputs]
    highest = matrix.maximum(0) @ region.upper + matrix.minimum(0) @ region.lower + rows.offset
    implied = (
        (highest <= 0) & ~region.equal & ~rows.touches(np.arange(region.width) >= region.inputs)
    )
    return Block(region.keeping(~implied), placed(sp.eye_array(lower.size), 0, region.inputs), True)


def column_block(members: Array) -> Block:
    """Return the block of all mixtures of these members, one a row."""
    count = len(members)
    weights = Program.box(np.zeros(count), np.full(count, np.inf))
    region = weights.with_rows(Affine.of(np.ones((1, count)), -1.0), equal=True)
    # Weights sum to 1 only within a solver's tolerance, which must not multiply a large offset.
    shared = np.clip(0.0, members.min(axis=0), members.max(axis=0))
    return Block(region, Affine.of((members - shared).T, shared), False)


def solve_master(
    form: Form,
    blocks: list[Block],
    rescaling: Rescaling,
    solver: str | None,
    limits: Box | None = None,
) -> Candidate | None:
    """Solve the form with each decision in its block.

    ``limits`` keeps the multipliers within a box, which is to let each priced row be broken at a
    price, so that a few columns are already feasible.
    """
    program, decisions = assembled(form, blocks, elastic=limits is not None)
    boxes = [rescaling.box(form)]
    for block, span in zip(blocks, form.model.actions.spans, strict=True):
        lower, upper = block.region.lower.copy(), block.region.upper.copy()
        if not block.is_hull:
            upper[:] = 1.0
        elif rescaling.centre is not None:
            head = slice(span.stop - span.start)
            lower[head], upper[head] = zoomed(
                (lower[head], upper[head]), rescaling.centre[span], rescaling.share
            )
        boxes.append((lower, upper))
    if limits is not None:
        program, box = _elastic(program, form, limits)
        boxes.append(box)
    typical = join(box[0] for box in boxes), join(box[1] for box in boxes)
    found = minimize(
        program, typical, solver, objective_size=rescaling.objective_size, order=rescaling.order
    )
    if found is None:
        return None
    return as_candidate(form, found, decisions, [block.region.inputs for block in blocks])


def as_candidate(form: Form, found: Solution, decisions: Affine, sizes: list[int]) -> Candidate:
    """Read a solution of a master problem whose blocks have these sizes."""
    first = form.program.inputs
    convex, own, slack = np.split(found.point, [first, first + sum(sizes)])
    x = np.clip(decisions(own), *form.model.actions.bounds())
    outside = found.residuals[len(form.program.rows) :].max(initial=0.0)
    return Candidate(
        inputs=np.r_[x, convex[form.links :]],
        multipliers=np.maximum(found.rows[: form.count], form.floor),
        blocks=np.split(own, np.cumsum(sizes)[:-1]),
        outside=float(outside),
        slack=float(max(outside, slack.max(initial=0.0))),
        solution=found,
        decisions=decisions,
    )


def assembled(form: Form, blocks: list[Block], *, elastic: bool) -> tuple[Program, Affine]:
    """Return the whole problem, and the decisions as a function of the blocks' inputs.

    If it is to be ``elastic``, y keeps loose bounds, without which it might be unbounded.
    """
    convex, links = form.program, form.links
    # A bound on y that held at the optimum would take a share of z. The links imply it anyway.
    widths = (convex.upper - convex.lower)[:links]
    padding = np.zeros(convex.inputs)
    padding[:links] = widths if elastic else np.where(widths > 0, np.inf, 0.0)
    convex = replace(convex, lower=convex.lower - padding, upper=convex.upper + padding)
    program = reduce(Program.beside, (block.region for block in blocks), convex)
    decisions = blocks[0].decision
    if len(blocks) > 1:
        decisions = Affine.of(
            sp.block_diag([block.decision.matrix for block in blocks]),
            join(block.decision.offset for block in blocks),
        )
    x = Affine(placed(decisions.matrix, convex.inputs, program.width).matrix, decisions.offset)
    coupled = _on_top(form.coupling, len(program.rows))
    objective = program.objective
    if form.cost.any():
        objective = objective + Affine.of(form.cost[None, :]).after(x)
    rows = program.rows + Affine.of(coupled).after(x)
    return replace(program, rows=rows, objective=objective), decisions


def _elastic(program: Program, form: Form, limits: Box) -> tuple[Program, Box]:
    """Add a slack for each finite limit on a multiplier. One unit of it is the row's range."""
    units = form.ranges.rows
    raising = np.flatnonzero(limits[0] > form.floor)
    moves = sp.hstack([-sp.diags_array(units), sp.diags_array(units).tocsc()[:, raising]])
    prices = np.r_[limits[1] * units, -(limits[0] * units)[raising]]
    wider = program.beside(Program.box(np.zeros(prices.size), np.full(prices.size, np.inf)))
    return replace(
        wider,
        rows=wider.rows + placed(_on_top(moves, len(wider.rows)), program.inputs, wider.width),
        objective=wider.objective + placed(prices[None, :], program.inputs, wider.width),
    ), (np.zeros(prices.size), np.full(prices.size, 1e-2))


def _on_top(matrix: Sparse, height: int) -> Sparse:
    rows = matrix.tocsr()
    starts = np.append(rows.indptr, np.full(height - rows.shape[0], rows.indptr[-1]))
    return sp.csr_array((rows.data, rows.indices, starts), (height, rows.shape[1]))
