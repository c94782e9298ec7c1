"""Rewrites a program in units near 1, which is what numerical solvers need."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, join
from cvxtao.convex.affine import Affine, picking, spreading
from cvxtao.convex.homogeneity import units_for
from cvxtao.convex.magnitudes import Box, completed_box, sample_terms
from cvxtao.convex.program import Program
from cvxtao.convex.solvers import is_linear


@dataclass(frozen=True)
class Scaled:
    """A program in new units, and the way back.

    Attributes
    ----------
    inputs : Affine
        The old inputs as a function of the new. Fixed inputs are gone from the new.
    box : (array, array)
        The typical old inputs on which the units are based.
    bounds : (array, array)
        The old bounds, within the atoms' domains.
    rows, cones, objective : array, array, float
        One new unit of each, in old units.
    constant : float
        The part of the old objective that the new one leaves out.
    """

    program: Program
    inputs: Affine
    box: Box
    bounds: Box
    rows: Array
    cones: Array
    objective: float
    constant: float

    def point(self, scaled: Array) -> Array:
        """Return a solver's point in old units, moved within the bounds."""
        return np.clip(self.inputs(scaled), *self.bounds)


def rescale(
    program: Program,
    typical: Box,
    objective_size: float | None = None,
    is_integer: Mask | None = None,
    *,
    keeps_units: bool = False,
) -> Scaled | None:
    """Scale for inputs in the box ``typical``. Return None if the bounds leave no finite point.

    ``objective_size`` asks for a finer unit of the objective than its largest coefficient. Inputs
    that are ``is_integer`` keep their unit and their origin, or they would be whole no longer.
    With ``keeps_units`` all do, if they are of moderate size and every atom is piecewise linear. A
    solver can then tell which of the others are whole too.
    """
    least, greatest = program.domain_box()
    if is_integer is not None:
        least = np.where(is_integer, np.ceil(least - 1e-9), least)
        greatest = np.where(is_integer, np.floor(greatest + 1e-9), greatest)
    if (least > greatest).any():
        return None
    box = completed_box(program, typical)
    free = least < greatest
    constant = ~program.dependents(free)
    if constant.any():
        values = program.terms(np.where(free, box[0], least), np.zeros(program.inputs))
        if not np.isfinite(values[constant]).all():
            return None
    else:
        values = np.zeros(program.width)
    # Sums of constants are exact only to rounding, so no unit may be much finer than they are.
    fixed_sizes = np.where(constant, np.abs(values), 0.0)
    reduced = program.folded(values, constant) if constant.any() else program

    lower, upper = box[0][free], box[1][free]
    shift = np.clip(0.0, lower, upper)
    unit = np.where(upper > lower, upper - lower, np.minimum(greatest - least, 1.0)[free])
    if is_integer is not None:
        shift[is_integer[free]], unit[is_integer[free]] = 0.0, 1.0
    if keeps_units := keeps_units and _is_moderate(reduced, lower, upper):
        shift, unit = np.zeros(shift.size), np.ones(unit.size)
    origin = least.copy()
    origin[free] = shift
    scaled, terms = reduced, Affine.of(sp.eye_array(reduced.width))
    if not keeps_units:
        scaled, terms = _in_units(reduced, (lower, upper), shift, unit)
    scaled = replace(
        scaled, lower=(least[free] - shift) / unit, upper=(greatest[free] - shift) / unit
    )
    fixed_sizes[~constant] = np.abs(terms.offset)

    rows = _row_units(scaled.rows, program.rows.magnitude(fixed_sizes))
    entries = np.maximum(scaled.cone_arguments.largest(), np.abs(scaled.cone_arguments.offset))
    cones = np.array([entries[taken].max(initial=0.0) or 1.0 for _, taken in scaled.cone_layout])
    objective = float(scaled.objective.largest()[0]) or 1.0
    if objective_size is not None:
        objective = float(np.clip(objective_size, 1e-6 * objective, objective))
    if keeps_units:  # A solver prunes far sooner if it can see that all costs are multiples of one.
        objective = 2.0 ** round(np.log2(objective))
    cone_units = np.repeat(cones, [cone.width for cone in scaled.cones])
    return Scaled(
        program=replace(
            scaled,
            objective=Affine(scaled.objective.matrix / objective, np.zeros(1)),
            rows=scaled.rows.times(1 / rows),
            cones=tuple(cone.in_unit(size) for cone, size in zip(scaled.cones, cones, strict=True)),
            cone_arguments=scaled.cone_arguments.times(1 / cone_units),
        ),
        inputs=spreading(free, unit, origin),
        box=box,
        bounds=(least, greatest),
        rows=rows,
        cones=cones,
        objective=objective,
        constant=float(scaled.objective.offset[0]),
    )


def _is_moderate(program: Program, lower: Array, upper: Array) -> bool:
    sizes = np.r_[upper - lower, np.maximum(-lower, upper), np.abs(program.arguments.matrix.data)]
    return is_linear(program) and bool(((sizes == 0) | ((sizes >= 1e-2) & (sizes <= 1e4))).all())


def _row_units(rows: Affine, cancelled: Array) -> Array:
    """Return each row's largest coefficient, raised if the row is very slack or nearly constant."""
    total = rows.magnitude(np.ones(rows.matrix.shape[1])) - np.abs(rows.offset)
    largest = rows.largest()
    slackness = np.abs(rows.offset) / np.where(total > 0, 100 * total, np.inf)
    units = np.maximum(largest * np.maximum(slackness, 1.0), 1e-6 * cancelled)
    return np.where(units > 0, units, 1.0)


def _in_units(program: Program, box: Box, shift: Array, unit: Array) -> tuple[Program, Affine]:
    """Change the units of the inputs and of every atom. Also return the old terms in the new."""
    width = program.width
    if not program.atoms:
        terms = spreading(np.ones(width, bool), unit, shift)
        return program.mapped(terms), terms
    samples = np.array([program.arguments(terms) for terms in sample_terms(program, box)])
    changes = [units_for(atom, samples[:, taken]) for atom, taken, _ in program.layout]

    def gathered(name: str, *, by_argument: bool) -> Array:
        return join(
            np.broadcast_to(
                getattr(change, name), change.atom.width if by_argument else change.atom.size
            )
            for change in changes
        )

    factors = np.r_[unit, gathered("factor", by_argument=False)]
    terms = spreading(
        np.ones(width, bool), factors, np.r_[shift, gathered("constant", by_argument=False)]
    )
    moved = Affine(
        program.arguments.matrix, program.arguments.offset - gathered("shift", by_argument=True)
    )
    arguments = moved.times(1 / gathered("unit", by_argument=True))
    # Only atoms that are not monotone have a slope, and DCP gives those affine arguments.
    for change, (_, taken, given) in zip(changes, program.layout, strict=True):
        if change.slope is not None:
            onto = picking(np.r_[given], width).times(change.slope).matrix.T
            terms = terms + Affine.of(onto).after(arguments[taken].after(terms))
    atoms = tuple(change.atom for change in changes)
    return program.mapped(terms, atoms=atoms, arguments=arguments), terms
