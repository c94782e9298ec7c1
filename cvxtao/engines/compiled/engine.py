"""The ``compiled`` engine, as Python sees it."""

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.separable import SQUARE
from cvxtao.engines.compiled.kernel import minimize_once
from cvxtao.engines.compiled.structure import read_tables
from cvxtao.engines.compiled.tables import Tables
from cvxtao.model.form import Form


class CompiledEngine:
    """Solves a separable subproblem exactly. It calls no solver."""

    name = "compiled"
    solver: str | None = None

    def __init__(self, form: Form, named: str | None) -> None:
        self.tables = read_tables(form)
        self._constant = float(form.program.objective.offset[0])
        self.operations = _operations(self.tables)
        self._costs, self._terms = np.empty((2, form.program.width))

    def minimize(self, multipliers: Array) -> Array:
        """Return the rows (g(y), -y) at a minimiser y."""
        rows = np.empty(multipliers.size)
        minimize = minimize_once.for_work(self.operations)
        minimize(self.tables, multipliers, self._costs, self._terms, rows)
        return rows

    def compile(self) -> None:
        """Load the kernel now, and not in the middle of some later call."""
        minimize_once.compiled()
        self.minimize(np.zeros(self.tables.offsets.size))

    def least_value(self, multipliers: Array) -> float:
        """Return the minimum, less its rounding error."""
        self.minimize(multipliers)
        parts = np.r_[self._costs * self._terms, multipliers * self.tables.offsets]
        return float(parts.sum() - 1e-15 * np.abs(parts).sum()) + self._constant


def _operations(tables: Tables) -> int:
    """Return about how much arithmetic one minimisation takes."""
    is_slow = tables.pieces["kind"] != SQUARE
    searched = tables.members.size * (not tables.blocks["is_linear"].all())
    plain = 2 * tables.rows.values.size + 6 * tables.bases.size + 3 * tables.offsets.size
    return int(plain + 300 * is_slow.sum() + 1000 * searched)
