"""Solves a linear problem again from its last basis, after parameters moved only some limits."""

import time
from dataclasses import dataclass, replace

import numpy as np

from cvxtao.base.arrays import Array, dense
from cvxtao.convex.affine import Affine
from cvxtao.convex.program import MAPS, Program
from cvxtao.model.form import Form
from cvxtao.model.model import Model
from cvxtao.reference.certificate import Certifier, dual_value
from cvxtao.reference.columns import Hulls
from cvxtao.reference.master import Rescaling, as_candidate
from cvxtao.reference.optimum import CertifiedOptimum, as_optimum
from cvxtao.verdict.evaluator import Evaluator


def can_resolve(optimum: CertifiedOptimum) -> bool:
    """Say whether an optimum has a basis, of the sets' own hulls."""
    is_plain = optimum.method == "exact hull" and not optimum.loosened and optimum.levels is None
    return is_plain and optimum.primal.solution.basis is not None


@dataclass(frozen=True, eq=False)
class MovedLimits:
    """An earlier optimum, the present form, and by how much its rows' constants differ."""

    before: CertifiedOptimum
    form: Form
    change: Array

    @staticmethod
    def of(before: CertifiedOptimum, model: Model) -> "MovedLimits | None":
        """Compare two models. Return None unless only the limits of priced rows differ."""
        old, form = before.form.model, before.form
        if not _are_alike(old.program, model.program):
            return None
        offset, rows = model.program.rows.offset, form.program.rows
        if (offset != old.program.rows.offset)[~old.priced].any():
            return None
        moved = np.r_[offset[form.origin[: form.priced]], rows.offset[form.priced :]]
        program = replace(form.program, rows=Affine(rows.matrix, moved))
        return MovedLimits(before, replace(form, model=model, program=program), moved - rows.offset)

    def optimum(self, evaluator: Evaluator, rtol: float) -> CertifiedOptimum | None:
        """Return the new optimum if it passes the usual checks."""
        form, before, primal, began = (
            self.form,
            self.before,
            self.before.primal,
            time.perf_counter(),
        )
        hulls = Hulls(form.model.actions)
        if primal.solution.basis is None or primal.decisions is None or hulls.users_hulls:
            return None
        if (solution := primal.solution.basis.solve(self.change)) is None:
            return None
        found = as_candidate(form, solution, primal.decisions, [own.size for own in primal.blocks])
        certifier, old = Certifier(form, evaluator, hulls, None, rtol), before.multipliers
        if np.allclose(found.multipliers, old, rtol=1e-12, atol=0.0):
            # At the same multipliers, the dual function has moved by their price of the change.
            found, bound = (
                replace(found, multipliers=old),
                before.lower + float(old @ self.change[: old.size]),
            )
        else:
            bound = dual_value(form, found.multipliers, Rescaling(), None)
        certifier.offer(found, bound, before.method)
        optimum = as_optimum(certifier, form, rtol, is_cut_short=False)
        if optimum is None or optimum.is_zero or not certifier.is_accurate:
            return None
        return replace(optimum, seconds=time.perf_counter() - began)


def _are_alike(old: Program, new: Program) -> bool:
    """Say whether two piecewise-linear programs are the same, but for their rows' constants."""
    if len(old.atoms) != len(new.atoms) or new.cones:
        return False
    pairs = [(old.lower, new.lower), (old.upper, new.upper), (old.equal, new.equal)]
    for name in MAPS:
        ours, theirs = getattr(old, name), getattr(new, name)
        pairs += [(getattr(ours.matrix, p), getattr(theirs.matrix, p)) for p in _SPARSE_PARTS]
        pairs += [(ours.offset, theirs.offset)] * (name != "rows")
    for ours, theirs in zip(old.atoms, new.atoms, strict=True):
        if (ours.kind, ours.shapes) != (theirs.kind, theirs.shapes):
            return False
        pairs += zip(map(dense, ours.constants), map(dense, theirs.constants), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


_SPARSE_PARTS = ("data", "indices", "indptr")
