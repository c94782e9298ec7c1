"""The paper's embedded problem: a convex side and a discrete side, joined by priced rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse
from cvxtao.base.checks import as_constraints, check_structure
from cvxtao.base.parameters import Values
from cvxtao.convex.affine import Affine, picking, placed
from cvxtao.convex.program import MAPS, Program
from cvxtao.convex.reader import read
from cvxtao.model.decision import extension_of
from cvxtao.model.model import Model
from cvxtao.model.ranges import Ranges, estimate_ranges
from cvxtao.sets.base import is_varying


@dataclass(frozen=True)
class Form:
    """The problem that Algorithm 1 dualises::

        minimise    cost @ x + program.objective(y, u)
        subject to  coupling @ x + program.rows[:count](y, u)  <= 0 or == 0
                    x in the hull of X, and (y, u) within the rest of `program`

    The first `priced` of those rows are the user's constraints, with multipliers w. The others
    are the links ``A @ x - y == 0``, with multipliers z. Together they are λ = (w, z).

    Attributes
    ----------
    origin : array of int
        For each row of `program`, the row of the model that it came from, or -1.
    typical : (array, array)
        A box of typical inputs, for scaling. It is infinite where nothing is known.
    keys : array of int
        A number for each multiplier that stays the same when a parameter adds or removes others.
    """

    model: Model
    program: Program
    cost: Array
    coupling: Sparse
    priced: int
    origin: Indices
    typical: tuple[Array, Array]
    keys: Indices
    is_lifted: bool

    @property
    def count(self) -> int:
        """The number of multipliers."""
        return int(self.coupling.shape[0])

    @property
    def links(self) -> int:
        """The length of y, which leads the inputs of `program`."""
        return self.count - self.priced

    @cached_property
    def floor(self) -> Array:
        """The least value of each multiplier."""
        return np.where(self.program.equal[: self.count], -np.inf, 0.0)

    @cached_property
    def kept(self) -> Program:
        """The convex side without its priced rows."""
        return self.program.keeping(slice(self.count, None))

    @cached_property
    def ranges(self) -> Ranges:
        """How much the objective and the rows with multipliers vary."""
        sides = self.model.actions, self.cost, self.coupling
        return estimate_ranges(self.program, self.typical, self.priced, *sides)

    @cached_property
    def _transposed(self) -> Sparse:
        return self.coupling.T

    def prices(self, multipliers: Array) -> Array:
        """Return the cost that the oracle is asked to minimise."""
        prices: Array = self._transposed @ multipliers
        prices += self.cost
        return prices

    def subproblem(self, multipliers: Array) -> Program:
        """Return the problem that picks y at these multipliers."""
        priced = Affine.of(multipliers[None, :]).after(self.program.rows[: self.count])
        return replace(self.kept, objective=self.program.objective + priced)

    def oracle_value(self, multipliers: Array) -> float:
        """Return the discrete side's share of the dual function, which takes exact oracles."""
        if not self.model.actions.is_exact:
            return -np.inf
        prices = self.prices(multipliers)
        return float(prices @ self.model.actions.argmin(prices))


def as_printed(model: Model) -> Form:
    """Embed as the paper does: y is a copy of x, free to move in the extended set Y."""
    size, program = model.size, model.program.bounded(*model.extended_box())
    for decision, span in zip(model.statement.decisions, model.decisions.spans, strict=True):
        rules = None if is_varying(decision.set) else extension_of(decision)
        if callable(rules):
            variable = cp.Variable(decision.shape)
            what = f"the extended set of `{decision.name()}`"
            region = read_region(variable, rules(variable), what, model.values)
            program = _restricted(program, span, region)
    unknown = np.full(program.inputs - size, np.inf)
    lower, upper = model.reach()
    typical = np.r_[lower, -unknown], np.r_[upper, unknown]
    nothing = sp.csr_array((int(model.priced.sum()), size))
    return _linked(model, program, np.zeros(size), nothing, sp.eye_array(size), typical, None)


def lifted(model: Model) -> Form:
    """Put y on the affine expressions that feed atoms, and price all other uses of x directly.

    This is Algorithm 1 on an affine image of X. Y is a box around that image.
    """
    size, program = model.size, model.program
    hidden = Affine.stack(
        [program.arguments, program.rows.times(~model.priced), program.cone_arguments]
    )
    on_x = hidden.columns(0, size)
    moved = np.flatnonzero(np.diff(on_x.indptr))
    starts = np.append(on_x.indptr[moved], on_x.indptr[-1])  # The other rows are empty.
    link, rest = (
        sp.csr_array((on_x.data, on_x.indices, starts), (moved.size, size)),
        program.width - size,
    )
    lower, upper = model.actions.extent(link)
    if (rounding := _rounding_in(link, lower == upper, model)) is not None:
        link = sp.csr_array(link - rounding)
        lower, upper = model.actions.extent(link)

    def without_x(rows: Affine) -> Affine:
        matrix = rows.matrix[:, size:] if rest else sp.csr_array((len(rows), 0))
        return Affine(placed(matrix, moved.size, moved.size + rest).matrix, rows.offset)

    # Drop x from every map, then add each y to the row that it was cut from.
    unknown = np.full(program.inputs - size, np.inf)
    maps: dict[str, Any] = {name: without_x(getattr(program, name)) for name in MAPS}
    convex = replace(
        program,
        lower=np.r_[lower, program.lower[size:]],
        upper=np.r_[upper, program.upper[size:]],
        **maps,
    )
    on_y = placed(picking(moved, len(hidden)).matrix.T, 0, convex.width)
    first, second = len(program.arguments), len(program.arguments) + len(program.rows)
    convex = replace(
        convex,
        arguments=convex.arguments + on_y[:first],
        rows=convex.rows + on_y[first:second],
        cone_arguments=convex.cone_arguments + on_y[second:],
    )
    cost = program.objective.columns(0, size).toarray()[0]
    direct = program.rows[model.priced].columns(0, size)
    return _linked(
        model, convex, cost, direct, link, (np.r_[lower, -unknown], np.r_[upper, unknown]), moved
    )


def _rounding_in(link: Sparse, is_fixed: Mask, model: Model) -> Sparse | None:
    """Return the terms that are too small to move a y that is fixed, if there are any.

    Left in its link, such a term would have to be 0, which is a constraint that nobody wrote.
    """
    if not is_fixed.any():
        return None
    rows = np.flatnonzero(is_fixed)
    terms = sp.coo_array(link[rows])
    sizes = np.abs(terms.data) * np.abs(model.actions.bounds()).max(axis=0)[terms.col]
    totals = np.bincount(terms.row, sizes, rows.size)[terms.row]
    is_lost = (sizes > 0) & (sizes <= 4 * np.finfo(float).eps * totals)
    places = rows[terms.row[is_lost]], terms.col[is_lost]
    return sp.csr_array((terms.data[is_lost], places), link.shape) if is_lost.any() else None


def _linked(
    model: Model,
    program: Program,
    cost: Array,
    direct: Sparse,
    link: Sparse,
    typical: tuple[Array, Array],
    sources: Indices | None,
) -> Form:
    """Add the rows ``-y``, and order the rows as priced, links, kept.

    In a lifted form, ``sources`` numbers the expression that each y stands for.
    """
    own, links = len(program.rows), link.shape[0]
    program = program.with_rows(placed(-sp.eye_array(links), 0, program.width), equal=True)
    priced = np.flatnonzero(model.priced)
    order = np.r_[
        priced,
        own : own + links,
        np.flatnonzero(np.r_[~model.priced, np.ones(own - model.priced.size, bool)]),
    ].astype(np.int64)
    origin = np.where(order < model.priced.size, order, -1)
    some = [part for part in (direct, link) if part.shape[0]]
    coupling = sp.csr_array(some[0]) if len(some) == 1 else sp.vstack([direct, link], format="csr")
    keys = np.r_[priced, -1 - (np.arange(links) if sources is None else sources)].astype(np.int64)
    return Form(
        model,
        program.keeping(order),
        cost,
        coupling,
        priced.size,
        origin,
        typical,
        keys,
        sources is not None,
    )


def read_region(
    variable: cp.Variable, rules: Any, what: str, values: Values | None = None
) -> Program:
    """Read constraints on a variable, which leads the inputs."""
    items = [(f"A constraint of {what}", rule) for rule in as_constraints(rules)]
    for name, rule in items:
        check_structure(name, rule)
    return read(items, [variable], values).program


def _restricted(program: Program, span: slice, region: Program) -> Program:
    """Confine the inputs in ``span`` to a region, whose further variables go last."""
    both, size = program.beside(region), span.stop - span.start
    stays = np.r_[: program.inputs, program.inputs + size : both.inputs]
    source = np.r_[: program.inputs, span, program.inputs : stays.size]
    return both.substituted(picking(source, stays.size), both.lower[stays], both.upper[stays])
