"""The flat standard form of a convex problem."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, side_by_side, spans
from cvxtao.convex.affine import Affine, picking, spreading
from cvxtao.convex.function import Function

#: The fields of a program that are affine in its terms.
MAPS = ("arguments", "objective", "rows", "cone_arguments")


@dataclass(frozen=True)
class Program:
    """A convex problem in which everything is affine in one vector of *terms*.

    The terms are the inputs v, followed by the values of the nonlinear atoms. The problem is::

        minimise    objective(terms)
        subject to  rows(terms) <= 0, or == 0 where `equal`
                    each cone holds its part of cone_arguments(terms)
                    lower <= v <= upper
        where each atom is applied to its part of arguments(terms).
    """

    lower: Array
    upper: Array
    atoms: tuple[Function, ...]
    arguments: Affine
    objective: Affine
    rows: Affine
    equal: Mask
    cones: tuple[Function, ...]
    cone_arguments: Affine

    @staticmethod
    def box(lower: Array, upper: Array) -> "Program":
        """Return the problem with nothing but bounds."""
        none, cost = Affine.zero(0, lower.size), Affine.zero(1, lower.size)
        return Program(lower, upper, (), none, cost, none, np.zeros(0, bool), (), none)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.lower.size

    @property
    def width(self) -> int:
        """The number of terms."""
        return int(self.objective.matrix.shape[1])

    @cached_property
    def layout(self) -> list[tuple[Function, slice, slice]]:
        """Each atom, with its rows in `arguments` and its place among the terms."""
        taken = spans(atom.width for atom in self.atoms)
        given = spans([self.inputs, *(atom.size for atom in self.atoms)])[1:]
        return list(zip(self.atoms, taken, given, strict=True))

    @cached_property
    def cone_layout(self) -> list[tuple[Function, slice]]:
        """Each cone, with its rows in `cone_arguments`."""
        return list(zip(self.cones, spans(cone.width for cone in self.cones), strict=True))

    def levels(self) -> Iterator[list[tuple[Function, slice, slice]]]:
        """Yield the atoms in groups, each of which needs only the values of earlier ones."""
        for depth in sorted({atom.depth for atom in self.atoms}):
            yield [entry for entry in self.layout if entry[0].depth == depth]

    def terms(self, inputs: Array, doubt: Array | None = None, unit: float = 1.0) -> Array:
        """Evaluate every atom.

        With ``doubt``, the possible error of each input in some ``unit``, an atom outside its
        domain by more than that is infinite. Without, its arguments are moved into the domain.
        """
        if not self.atoms:
            return inputs
        terms = np.zeros(self.width)
        terms[: self.inputs] = inputs
        with np.errstate(all="ignore"):
            for level in self.levels():
                arguments, slack = self.arguments(terms), np.zeros(len(self.arguments))
                if doubt is not None and any(atom.has_domain for atom, _, _ in level):
                    slack = self._slack(terms, arguments, doubt, unit)
                for atom, taken, given in level:
                    room = None if doubt is None else slack[taken]
                    terms[given] = atom.evaluate(arguments[taken], room)
        return terms

    def _slack(self, terms: Array, arguments: Array, doubt: Array, unit: float) -> Array:
        """Return how far each argument may be off. It matters only at the edge of a domain."""
        floors = (atom.floor for atom in self.atoms)
        if (
            not any(atom.symmetric for atom in self.atoms)
            and (arguments > side_by_side(floors)).all()
        ):
            return np.zeros(arguments.size)
        sizes = np.nan_to_num(np.abs(terms), posinf=0.0)
        sizes[: self.inputs] += doubt * (unit / 1e-14)
        return 1e-14 * self.arguments.magnitude(sizes)

    def excess(self, rows: Array) -> Array:
        """Return by how much the rows are broken at these values. A slack one is below zero."""
        return np.where(self.equal, np.abs(rows), rows)

    def dependents(self, marked: Mask) -> Mask:
        """Say which terms depend on the marked ones. Marks may stop after the inputs."""
        reached = np.zeros(self.width, bool)
        reached[: marked.size] = marked
        for level in self.levels():
            touched = self.arguments.touches(reached)
            for _, taken, given in level:
                reached[given] |= touched[taken].any()
        return reached

    def cones_touching(self, terms: Mask) -> Mask:
        """Say which cones depend on the marked terms."""
        touched = self.cone_arguments.touches(terms)
        return np.array([touched[taken].any() for _, taken in self.cone_layout], dtype=bool)

    def domain_box(self) -> tuple[Array, Array]:
        """Return the bounds, tightened by each domain rule that concerns a single input."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if self.atoms:
            floor, matrix = np.concatenate([a.floor for a in self.atoms]), self.arguments.matrix
            single = np.flatnonzero((np.diff(matrix.indptr) == 1) & np.isfinite(floor))
            single = single[matrix.indices[matrix.indptr[single]] < self.inputs]
            column, slope = (part[matrix.indptr[single]] for part in (matrix.indices, matrix.data))
            edge = (floor - self.arguments.offset)[single] / slope
            np.maximum.at(lower, column[slope > 0], edge[slope > 0])
            np.minimum.at(upper, column[slope < 0], edge[slope < 0])
        touching = (lower > upper) & np.isclose(lower, upper, rtol=1e-13, atol=0)
        return np.where(touching, upper, lower), upper

    def bounded(self, lower: Array, upper: Array) -> "Program":
        """Give the leading inputs new bounds."""
        return replace(
            self,
            lower=side_by_side([lower, self.lower[lower.size :]]),
            upper=side_by_side([upper, self.upper[upper.size :]]),
        )

    def mapped(self, terms: Affine, **changes: Any) -> "Program":
        """Rewrite every map in new terms, given the old terms as a function of the new."""
        current = replace(self, **changes)
        return replace(current, **{name: getattr(current, name).after(terms) for name in MAPS})

    def substituted(self, inputs: Affine, lower: Array, upper: Array) -> "Program":
        """Change to new inputs, given the old inputs as a function of the new."""
        atoms = self.width - self.inputs
        matrix = sp.block_diag([inputs.matrix, sp.eye_array(atoms)], format="csr")
        terms = Affine.of(matrix, np.r_[inputs.offset, np.zeros(atoms)])
        return self.mapped(terms, lower=lower, upper=upper)

    def keeping(self, rows: Any, cones: Mask | None = None) -> "Program":
        """Keep only these rows, in this order, and these cones (by default all)."""
        kept = replace(self, rows=self.rows[rows], equal=self.equal[rows])
        if cones is None:
            return kept
        entries = np.repeat(cones, [cone.width for cone in self.cones]).astype(bool)
        chosen = tuple(cone for cone, keep in zip(self.cones, cones, strict=True) if keep)
        return replace(kept, cones=chosen, cone_arguments=self.cone_arguments[entries])

    def folded(self, values: Array, constant: Mask) -> "Program":
        """Remove the marked inputs and atoms, and put their values in their place."""
        terms = spreading(
            ~constant,
            np.ones(constant.size - np.count_nonzero(constant)),
            np.where(constant, values, 0.0),
        )
        stays = [not constant[given.start] for _, _, given in self.layout]
        entries = np.repeat(stays, [atom.width for atom in self.atoms]).astype(bool)
        inputs = ~constant[: self.inputs]
        return self.mapped(
            terms,
            lower=self.lower[inputs],
            upper=self.upper[inputs],
            atoms=tuple(atom for atom, keep in zip(self.atoms, stays, strict=True) if keep),
            arguments=self.arguments[entries],
        )

    def with_rows(self, rows: Affine, equal: Any) -> "Program":
        """Add rows at the end."""
        flags = np.r_[self.equal, np.broadcast_to(equal, len(rows))]
        return replace(self, rows=Affine.stack([self.rows, rows]), equal=flags)

    def beside(self, other: "Program") -> "Program":
        """Join two problems with separate inputs. The inputs, rows and cones of this one lead."""
        sizes = self.inputs, other.inputs, self.width - self.inputs, other.width - other.inputs
        ours, theirs, our_atoms, their_atoms = spans(sizes)
        first = self.mapped(picking(np.r_[ours, our_atoms], sum(sizes)))
        second = other.mapped(picking(np.r_[theirs, their_atoms], sum(sizes)))
        return Program(
            lower=np.r_[self.lower, other.lower],
            upper=np.r_[self.upper, other.upper],
            atoms=self.atoms + other.atoms,
            arguments=Affine.stack([first.arguments, second.arguments]),
            objective=first.objective + second.objective,
            rows=Affine.stack([first.rows, second.rows]),
            equal=np.r_[self.equal, other.equal],
            cones=self.cones + other.cones,
            cone_arguments=Affine.stack([first.cone_arguments, second.cone_arguments]),
        )
