"""The dual function near its peak: whether that is one point, and how steeply it falls away.

Shift the rows h = (g(y), x - y) by δ, and let p(δ) be the optimum. The optimal multipliers are
the subgradients of p at 0, so solving a few shifted problems shows how they lie.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine, picking, placed
from cvxtao.convex.program import Program
from cvxtao.convex.solvers import is_linear
from cvxtao.model.form import Form
from cvxtao.reference.certificate import dual_value
from cvxtao.reference.columns import Hulls
from cvxtao.reference.master import Rescaling
from cvxtao.theory.figure import BOUND, ESTIMATE, EXACT, NOT_APPLICABLE, UNKNOWN, Figure

# With more multipliers than this, a few random directions stand in for all the axes.
_MOST_AXES = 24

# The two sizes of shift, as shares of each row's range.
_FAR, _NEAR = 3e-3, 1e-4

_SLACK = 1e-9

_NOT_POLYHEDRAL = Figure(None, NOT_APPLICABLE, "The dual is not found to be locally polyhedral.")
_NOT_SMOOTH = Figure(None, NOT_APPLICABLE, "The dual is not classed as locally smooth.")


@dataclass(frozen=True)
class DualShape:
    """Assumptions 1 to 3 of the paper."""

    unique: Figure
    shape: Figure
    L_p: Figure = _NOT_POLYHEDRAL
    L_s: Figure = _NOT_SMOOTH
    S: Figure = _NOT_SMOOTH


class DualProbe:
    """Probes a form as printed, around optimal multipliers and the optimum."""

    def __init__(self, form: Form, peak: Array, optimum: float) -> None:
        self._peak, self._optimum, self._plain = peak, optimum, form
        self._hulls = Hulls(form.model.actions)
        self._units = form.ranges.rows / form.ranges.objective
        # The master problem drops Y's box, which here is part of the question.
        program = form.program
        boxed = np.flatnonzero(np.isfinite(program.lower[: form.links]))
        y = picking(boxed, program.width)
        box = Affine.stack(
            [Affine(y.matrix, -program.upper[boxed]), Affine(-y.matrix, program.lower[boxed])]
        )
        self._form = replace(form, program=program.with_rows(box, equal=False))

    def shape(self) -> DualShape:
        """Classify the dual."""
        count, ranges = self._peak.size, self._plain.ranges.rows
        on_axes = count <= _MOST_AXES
        directions = np.eye(count) if on_axes else np.random.default_rng(0).normal(size=(2, count))
        shifts = np.vstack([directions, -directions]) * ranges
        near = []
        for shift in shifts:
            if (move := self._move(_NEAR * shift)) is None:
                return _not_unique("A tiny shift is infeasible, so they are unbounded.")
            near.append(move)
        # An interior-point method finds a multiplier to about the square root of its tolerance.
        is_polyhedral = is_linear(self._plain.program)
        size = float(np.linalg.norm(self._peak * self._units))
        noise = 1e-5 * max(size, 1e-2) if is_polyhedral else 3e-5 * max(size, 1.0)
        sizes = np.linalg.norm(np.array(near) * self._units, axis=1)
        far = [self._move(_FAR * shift) for shift in shifts]
        far_sizes = np.array(
            [np.inf if m is None else np.linalg.norm(m * self._units) for m in far]
        )
        stays = (sizes > 10 * noise) & (sizes > far_sizes / 2)
        if stays.any():
            return _not_unique("They jump when the constraints shift a little.")
        unique = Figure(True, ESTIMATE, "They move continuously when the constraints shift.")
        if sizes.max() <= noise and (far_sizes.max() <= noise or is_polyhedral):
            return self._polyhedral(unique, on_axes)
        if (sizes > noise + 0.1 * far_sizes).any() or not np.isfinite(far_sizes).all():
            return DualShape(unique, Figure(None, UNKNOWN, "The probes fit neither assumption."))
        return self._smooth(unique, np.array(far), _FAR * shifts, on_axes)

    def _move(self, shift: Array) -> Array | None:
        """Return how the optimal multipliers move when the rows must be below ``shift``."""
        program = self._form.program
        offset = program.rows.offset - np.r_[shift, np.zeros(len(program.rows) - shift.size)]
        form = replace(
            self._form, program=replace(program, rows=Affine(program.rows.matrix, offset))
        )
        self._hulls.rounds = min(self._hulls.rounds, 1)
        found = self._hulls.solve(form, Rescaling(), None, 1e-9)
        return None if found is None or found.slack > 1e-7 else found.multipliers - self._peak

    def _drop(self, move: Array) -> float:
        return self._optimum - dual_value(self._plain, self._peak + move, Rescaling(), None)

    def _polyhedral(self, unique: Figure, on_axes: bool) -> DualShape:
        """If p is linear out to ±t[i] on each axis, then L_p >= 1 / |1 / t|."""
        reaches = np.zeros(1)
        if on_axes:
            rows = range(self._peak.size)
            reaches = np.array([min(self._reach(row, 1.0), self._reach(row, -1.0)) for row in rows])
        if not (reaches > _FAR * self._plain.ranges.rows).all():
            shape = Figure("polyhedral", ESTIMATE, "The multipliers stay put under small shifts.")
            return DualShape(unique, shape, Figure(None, UNKNOWN, "No slope could be proved."))
        slope = 0.999 / float(np.linalg.norm(1 / reaches))
        # The reaches allow the optimum a little slack, which blurs the peak by this distance.
        blur = _SLACK * self._plain.ranges.objective / slope
        is_real = np.abs(self._peak) > 1e-12 * np.abs(self._peak).max()
        if blur > 1e-5 * np.r_[np.abs(self._peak[is_real]), 1 / self._units].min():
            shape = Figure(
                "polyhedral", ESTIMATE, "The multipliers differ too much in size for a proof."
            )
            return DualShape(unique, shape, Figure(slope, ESTIMATE))
        return DualShape(
            Figure(True, EXACT, "The dual falls away in every direction."),
            Figure("polyhedral", EXACT),
            Figure(slope, BOUND, "The dual falls at least this steeply."),
        )

    def _reach(self, row: int, sign: float) -> float:
        """Return the longest shift of one row for which the same multipliers stay optimal."""
        form, ranges = self._form, self._plain.ranges
        inputs, most = form.program.inputs, 10 * ranges.rows[row]
        wider = form.program.beside(Program.box(np.zeros(1), np.array([most])))
        t = picking([inputs], wider.width)
        shift = placed(picking([row], len(wider.rows)).matrix.T * -sign, inputs, wider.width)
        allowed = Affine.of(0 * t.matrix, -self._optimum - _SLACK * ranges.objective)
        linear = wider.objective + t.times(sign * self._peak[row]) + allowed
        program = replace(wider, rows=wider.rows + shift, objective=t.times(-1.0))
        typical = np.r_[form.typical[0], 0.0], np.r_[form.typical[1], ranges.rows[row]]
        longest = replace(form, program=program.with_rows(linear, equal=False), typical=typical)
        found = self._hulls.solve(longest, Rescaling(), None, 1e-4)
        return 0.0 if found is None or found.slack > 1e-8 else float(found.inputs[-1])

    def _smooth(self, unique: Figure, moves: Array, shifts: Array, on_axes: bool) -> DualShape:
        """Near 0, p has some Hessian H, and then L_s is 1 / (2 |H|)."""
        shape = Figure("smooth", ESTIMATE, "The multipliers move in proportion to a shift.")
        if not on_axes:
            unknown = Figure(None, UNKNOWN, f"It is measured for up to {_MOST_AXES} multipliers.")
            return DualShape(unique, shape, L_s=unknown, S=unknown)
        halves = np.split(moves / np.abs(shifts).sum(axis=1)[:, None], 2)
        _, values, vectors = max(
            (np.linalg.svd(half) for half in halves), key=lambda svd: svd[1][0]
        )
        curvature = 1 / (2 * float(values[0]))
        random = np.random.default_rng(0).normal(size=(40, len(vectors)))
        radius = 4 / float(self._units.min())
        for direction in np.vstack(
            [vectors, -vectors, random / np.linalg.norm(random, axis=1)[:, None]]
        ):
            while radius > np.linalg.norm(moves, axis=1).max():
                move = np.maximum(self._peak + radius * direction, self._plain.floor) - self._peak
                if self._drop(move) >= 0.9 * curvature * (move @ move):
                    break
                radius /= 2
        return DualShape(
            unique,
            shape,
            L_s=Figure(curvature, ESTIMATE, "The dual's least curvature at its peak."),
            S=Figure(radius / 2, ESTIMATE, "Half the distance out to which that was seen."),
        )


def _not_unique(note: str) -> DualShape:
    neither = Figure("neither", ESTIMATE, "Both need uniqueness.")
    return DualShape(Figure(False, ESTIMATE, note), neither)
