"""Evaluates the user's objective and constraints at an average."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array, join, reach_of, side_by_side, spans
from cvxtao.model.leximin import entry_rows
from cvxtao.model.model import Model
from cvxtao.verdict.completion import Completion
from cvxtao.verdict.cones import cone_sides, row_count

#: Relative errors: of floating-point sums, and of anything that came from a solver.
ROUNDING, SOLVED = 1e-13, 1e-8


@dataclass(frozen=True)
class Measurement:
    """The model at one point. Its *scalar rows* are the model's rows, and then those of its cones.

    Attributes
    ----------
    inputs : array
        The average, then the ordinary variables.
    value, value_noise : float
        The objective to be minimised, and its rounding error.
    left, right, sizes, terms, violations, noise : array
        For each scalar row.
    entries : array
        Those of a leximin objective. Any other has none.
    """

    inputs: Array
    value: float
    value_noise: float
    left: Array
    right: Array
    sizes: Array
    terms: Array
    violations: Array
    noise: Array
    entries: Array

    @property
    def is_violated(self) -> bool:
        """Whether any violation is more than rounding."""
        return bool((self.violations > self.noise).any())

    @property
    def violation(self) -> float:
        """The worst violation."""
        return float(self.violations.max(initial=0.0))


class Evaluator:
    """Measures averages for one model. Unless they are ``of_members``, they may be out of bounds.

    Attributes
    ----------
    rows : list of slice
        The scalar rows of each of the user's constraints.
    is_slow : bool
        Whether a measurement needs a solver.
    """

    def __init__(self, model: Model, solver: str | None, *, of_members: bool = True) -> None:
        self.model, self._solver, self._of_members = model, solver, of_members
        program = model.program
        counts = [len(program.rows), *map(row_count, program.cones)]
        self.row_count, self.cone_rows = sum(counts), spans(counts)[1:]
        self.rows = [p if isinstance(p, slice) else self.cone_rows[p] for p in model.places]
        self.is_slow = model.has_ordinary or any(
            cone.kind not in ("SOC", "PSD") for cone in program.cones
        )
        self._entries = program.arguments[entry_rows(program)] if model.is_leximin else None
        self._has_domain = any(atom.has_domain for atom in program.atoms)

    @cached_property
    def _complete(self) -> Callable[[Array], Array]:
        return Completion(self.model, self._solver)

    def of_another(self, model: Model) -> "Evaluator":
        """Return an evaluator like this one, for another model."""
        return Evaluator(model, self._solver, of_members=self._of_members)

    @property
    def _reach(self) -> Array:
        program = self.model.program
        return reach_of(program.lower[: self.model.size], program.upper[: self.model.size])

    def holding(self, ordinary: Array) -> "Evaluator":
        """Return an evaluator whose ordinary variables have these values, whatever the average."""
        other = copy.copy(self)
        other._complete = lambda average: np.r_[average, ordinary]  # noqa: SLF001
        other.is_slow = False
        return other

    def measure(self, average: Array, cost: float = 0.0) -> Measurement:
        """Measure an average, with the ordinary variables that suit it best.

        ``cost`` is the mean cost of switching, which is the one term that no average tells.
        """
        program, size = self.model.program, self.model.size
        within = average.clip(program.lower[:size], program.upper[:size])
        if not self._of_members:
            within = np.where(np.abs(within - average) <= 1e-12 * self._reach, within, average)
        inputs = self._complete(within) if self.model.has_ordinary else within
        return self.at(inputs, cost=cost)

    def at(self, inputs: Array, doubt: float = ROUNDING, cost: float = 0.0) -> Measurement:
        """Measure a whole point, whose decisions may be off by this share of their bounds."""
        model, program = self.model, self.model.program
        ordinary, errors = np.abs(inputs[model.size :]), np.zeros(0)
        if self._has_domain:
            solved = SOLVED / doubt * (ordinary + ordinary.max(initial=0.0))
            errors = side_by_side([self._reach, solved])
        terms = program.terms(inputs, errors, doubt)
        magnitudes = (
            terms
            if terms is inputs and not model.has_ordinary and terms.min() >= 0
            else np.abs(terms)
        )
        if not np.isfinite(rest := magnitudes[model.size :]).all():
            np.nan_to_num(rest, copy=False, posinf=0.0)
        row_terms = row_noise = program.rows.sizes(magnitudes)
        if model.has_ordinary:
            magnitudes[model.ordinary_terms] *= SOLVED / ROUNDING
            row_noise = program.rows.sizes(magnitudes)
        with np.errstate(invalid="ignore"):
            left, right, rows = model.left(terms), model.right(terms), program.rows(terms)
            value = float(program.objective(terms)[0]) + cost
            arguments = program.cone_arguments(terms)
            entries = np.zeros(0) if self._entries is None else self._entries(terms)
        excess = program.excess(rows)
        sizes = np.maximum(np.abs(left), np.abs(right))
        row_terms, noise = row_terms + np.abs(program.rows.offset), ROUNDING * row_noise
        if program.cones:
            cones = [cone_sides(c, arguments[at], self._solver) for c, at in program.cone_layout]
            cone_left, cone_right, cone_sizes = (join(cone[k] for cone in cones) for k in range(3))
            left, right = join([left, cone_left]), join([right, cone_right])
            excess, sizes = join([excess, cone_left - cone_right]), join([sizes, cone_sizes])
            row_terms, noise = join([row_terms, cone_sizes]), join([noise, SOLVED * cone_sizes])
        value_noise = ROUNDING * (program.objective.sizes(magnitudes)[0] + cost)
        return Measurement(
            inputs=inputs,
            value=np.inf if math.isnan(value) else value,
            value_noise=float(value_noise + 1e-15 * abs(program.objective.offset[0])),
            terms=row_terms,
            left=left,
            right=right,
            sizes=np.where(np.isfinite(sizes), sizes, 0.0),
            violations=np.where(np.isnan(excess), np.inf, np.maximum(excess, 0.0)),
            noise=noise,
            entries=entries,
        )
