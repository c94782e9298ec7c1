"""Measures how far constraints are from being feasible, and loosens those that only round."""

from dataclasses import dataclass, replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.text import percent
from cvxtao.convex.affine import Affine, picking, placed
from cvxtao.convex.program import Program
from cvxtao.errors import AccuracyWarning, warn
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.reference.columns import Hulls
from cvxtao.reference.failures import ProvenInfeasibleError, require_feasible
from cvxtao.reference.master import Rescaling
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.tolerance import Tolerance

#: No larger a conflict, over its rows' size, is taken for rounding.
MOST_ROUNDING = 1e-5


@dataclass(frozen=True)
class Conflict:
    """The average that comes nearest to the constraints.

    Attributes
    ----------
    size : float
        Its worst violation, over that row's size.
    row : int
        That scalar row.
    is_in_rows : bool
        Whether it keeps every cone and domain, so that looser rows would make it feasible.
    """

    nearest: Measurement
    size: float
    row: int
    is_in_rows: bool

    def loosened(self, model: Model) -> Model:
        """Return the model with each row moved just far enough to admit the nearest average."""
        program = model.program
        excess = program.rows(program.terms(self.nearest.inputs))
        # An inequality gets a little more, since solvers need some room within it.
        shift = np.where(program.equal, excess, 1.01 * np.maximum(excess, 0.0))
        rows = Affine(program.rows.matrix, program.rows.offset - shift)
        return model.varied(replace(program, rows=rows))


def least_conflict(
    evaluator: Evaluator, hulls: Hulls, solver: str | None, start: Array
) -> Conflict:
    """Minimise the largest violation over size, with the sizes at the point ``start``."""
    model, tolerance = evaluator.model, Tolerance(evaluator, 1.0, 0.0, None)
    nearest, count = evaluator.at(start, doubt=1e-9), len(model.program.rows)
    sizes = tolerance.row_sizes(nearest)[0][:count]
    form = lifted(model.varied(_with_common_slack(model.program, sizes)))
    typical = np.r_[form.typical[0][:-1], 0.0], np.r_[form.typical[1][:-1], 1.0]
    found = hulls.solve(replace(form, typical=typical), Rescaling(), solver, 1e-3)
    if found is not None:
        nearest = evaluator.at(found.inputs[:-1], doubt=1e-9)
    excess = np.maximum(nearest.violations - tolerance.solver_noise / 10, 0.0)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(excess / tolerance.row_sizes(nearest)[0], posinf=np.inf)
    is_in_rows = found is not None and bool(np.isfinite(nearest.value))
    if not shares.size:
        return Conflict(nearest, np.inf, -1, is_in_rows=False)
    return Conflict(nearest, float(shares.max()), int(shares.argmax()), is_in_rows)


def _with_common_slack(program: Program, sizes: Array) -> Program:
    """Add an input t, let each row be off by t times its size, and minimise t."""
    wider = program.beside(Program.box(np.zeros(1), np.full(1, np.inf)))
    rows = Affine.stack([wider.rows, wider.rows[program.equal].times(-1.0)])
    slack = placed(-np.r_[sizes, sizes[program.equal]][:, None], program.inputs, wider.width)
    return replace(
        wider,
        objective=picking([program.inputs], wider.width),
        rows=rows + slack,
        equal=np.zeros(len(rows), bool),
    )


def row_tolerance(model: Model, rtol: float, atol: float) -> float:
    """Return the share of its size by which a call lets every row be missed."""
    return max(rtol, atol / (float(np.abs(model.program.rows.offset).max(initial=0.0)) or 1.0))


def loosened_or_refused(
    proof: ProvenInfeasibleError | None,
    evaluator: Evaluator,
    hulls: Hulls,
    solver: str | None,
    tolerance: float,
) -> tuple[Model, float] | None:
    """Return the loosened model and by how much, if a conflict is rounding. Else raise on a proof.

    ``tolerance`` is the call's own, relative to a row's size.
    """
    model, limit = evaluator.model, min(MOST_ROUNDING, tolerance)
    if proof is not None and proof.least > 100 * limit:
        raise proof.error() from None
    start = None if proof is None else proof.nearest
    if start is None:
        try:
            start = require_feasible(model, hulls, solver)
        except ProvenInfeasibleError as other:
            proof, start = proof or other, other.nearest
    conflict = None if start is None else least_conflict(evaluator, hulls, solver, start)
    if conflict is not None and conflict.is_in_rows and 0 < conflict.size < limit:
        warn(
            AccuracyWarning,
            f"The constraints conflict by {conflict.size:.1e} of their size, most in "
            f"{_row_name(evaluator, conflict.row)}. That is taken for rounding in the data, and "
            "they are loosened by that much.",
        )
        return conflict.loosened(model), conflict.size
    if proof is None:
        return None
    raise proof.error("" if conflict is None else _how_large(evaluator, conflict)) from None


def _row_name(evaluator: Evaluator, row: int) -> str:
    for index, span in enumerate(evaluator.rows):
        if span.start <= row < span.stop and isinstance(evaluator.model.places[index], int):
            return evaluator.model.describe(index)
    return evaluator.model.describe_row(row)


def _how_large(evaluator: Evaluator, conflict: Conflict) -> str:
    if conflict.row < 0 or not 0 < (miss := conflict.nearest.violations[conflict.row]) < np.inf:
        return ""
    share = f", which is {percent(conflict.size)} of its size" * (conflict.size < np.inf)
    return f"The nearest misses {_row_name(evaluator, conflict.row)} by {miss:.3g}{share}."
