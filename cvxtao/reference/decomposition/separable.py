"""Finds the atoms that fall apart into terms of one choice each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Sparse, spans
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.separable import parts_of
from cvxtao.model.model import Model
from cvxtao.reference.decomposition.batch import CurvedTerms
from cvxtao.reference.decomposition.curves import Curve, curve_of
from cvxtao.reference.decomposition.response import Terms
from cvxtao.sets.choices import Choices

# An atom of so few entries can stay on the convex side, and leave most choices linear.
_FEW = 64


@dataclass(frozen=True, eq=False)
class SeparableAtom:
    """An atom as terms ``factor * φ(arguments(p))``, each of which adds to one entry of its value.

    Attributes
    ----------
    index : int
        Its place among the model's atoms.
    outputs, sources : array of int
        For each term, that entry, and its row among the model's arguments.
    owners : dict
        By group: for each choice, or else for each option, the number of its term or -1.
    """

    index: int
    curve: Curve
    factor: float
    arguments: Affine
    outputs: Indices
    sources: Indices
    is_joint: bool
    owners: dict[int, Indices]

    def constant(self, size: int) -> Array:
        """Return what the terms that no choice moves add to the atom's value."""
        is_fixed = np.diff(self.arguments.matrix.indptr) == 0
        values = self.factor * self.curve.value(self.arguments.offset[is_fixed])
        return np.bincount(self.outputs[is_fixed], values, size).astype(float)

    def on(
        self, group: int, choices: Indices, shares: Indices, weights: Array, rows: Sparse | None
    ) -> CurvedTerms:
        """Return a batch's terms, given each term's weight in the objective and in the rows."""
        owners = self.owners[group]
        numbers = owners[choices] if self.is_joint else owners.reshape(-1, len(shares))[choices].T
        is_term, picked = numbers >= 0, np.maximum(numbers, 0).ravel()
        rows_of, slope = self.arguments.matrix[picked], np.zeros(shares.shape)
        owner = np.repeat(np.arange(picked.size), np.diff(rows_of.indptr))
        kept = slice(None) if is_term.all() else is_term.ravel()[owner]
        owner, data = owner[kept], rows_of.data[kept]
        if self.is_joint:
            owner = owner + (rows_of.indices[kept] - shares[0][owner]) * picked.size
        slope.ravel()[owner] = data
        weight = weights[numbers] * is_term
        offset = np.where(is_term, self.arguments.offset[numbers], 1.0)
        least = np.zeros(weight.shape)
        if (may_vanish := is_term & (weight == 0)).any():
            low, high = (
                (slope.min(axis=0), slope.max(axis=0)) if self.is_joint else (0 * slope, slope)
            )
            ends = [self.curve.slope(offset + low + share * (high - low)) for share in (0.25, 0.75)]
            least = np.where(may_vanish, 1 / np.abs((ends[1] - ends[0]) * (high - low)), 0.0)
        return CurvedTerms(
            Terms(self.curve, weight, slope, offset),
            None if rows is None else sp.diags_array(1.0 * is_term.ravel()) @ rows[picked],
            np.where(is_term, self.sources[numbers], -1),
            np.nan_to_num(least, posinf=0.0),
        )


def separable_atoms(model: Model, choices: Choices) -> list[SeparableAtom]:
    """Return the atoms that the choices can take over, at most two for any group."""
    program, found = model.program, list[SeparableAtom]()
    is_inner = Affine.stack(
        [program.arguments, program.rows[~model.priced], program.cone_arguments]
    ).used()
    for index in sorted(range(len(program.atoms)), key=lambda i: -program.atoms[i].width):
        atom, taken, given = program.layout[index]
        arguments, (parts, _) = program.arguments[taken], parts_of(atom) or ([], 0.0)
        curve = curve_of(parts[0]) if len(parts) == 1 and np.ndim(parts[0].factor) == 0 else None
        if curve is None or is_inner[given].any() or arguments.used()[model.size :].any():
            continue
        entries, outputs, factor = parts[0].entries, parts[0].outputs, float(parts[0].factor)
        on_x = Affine(arguments.columns(0, model.size), arguments.offset)
        terms = choices.pulled(on_x[entries])
        for is_joint in (True, False):
            owners = _owners(atom, terms, choices, is_joint=is_joint)
            taken_groups = {
                group for other in found if other.is_joint == is_joint for group in other.owners
            }
            if owners and not taken_groups & owners.keys():
                sources = taken.start + entries
                found.append(
                    SeparableAtom(index, curve, factor, terms, outputs, sources, is_joint, owners)
                )
                break
    return found


def _owners(
    atom: Function, terms: Affine, choices: Choices, *, is_joint: bool
) -> dict[int, Indices]:
    """Return the term of each choice or option, or nothing unless each has at most one."""
    matrix, floor = terms.matrix, atom.floor.max()
    counts = np.diff(matrix.indptr)
    moving = np.flatnonzero(counts)
    if (
        not moving.size
        or (terms.offset[counts == 0] <= floor).any()
        or counts.max() > (np.inf if is_joint else 1)
    ):
        return {}
    starts, owners = matrix.indptr[moving], {}
    first, last = (ends.reduceat(matrix.indices, starts) for ends in (np.minimum, np.maximum))
    least: Any = np.minimum.reduceat(matrix.data, starts)
    places = spans(group.size for group in choices.groups)
    for number, (group, place) in enumerate(zip(choices.groups, places, strict=True)):
        if not (inside := (place.start <= first) & (first < place.stop)).any():
            continue
        unit = group.options if is_joint else 1
        at = (first[inside] - place.start) // unit
        owners[number] = np.full(group.size // unit, -1)
        owners[number][at] = moving[inside]
        lowest = np.where(
            counts[moving[inside]] < group.options, np.minimum(least[inside], 0), least[inside]
        )
        if (
            (at != (last[inside] - place.start) // unit).any()
            or np.count_nonzero(owners[number] >= 0) < at.size
            or (lowest + terms.offset[moving[inside]] < floor).any()
            or (atom.width <= _FEW and 2 * at.size < group.count)
        ):
            return {}
    return owners
