"""The ``compiled`` engine, as Python sees it."""

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.engines.compiled.structure import read_tables
from cvxtao.engines.protocol import CannotServeError
from cvxtao.model.form import Form


class CompiledEngine:
    """Solves a separable subproblem exactly. It calls no solver."""

    name = "compiled"
    solver: str | None = None

    def __init__(self, form: Form, named: str | None) -> None:
        self.tables = read_tables(form)
        self._constant = float(form.program.objective.offset[0])
        try:
            from cvxtao.engines.compiled.kernel import minimize_once
        except ImportError as error:
            raise CannotServeError(f"Numba cannot be imported ({error})") from error
        self._kernel = minimize_once
        self._costs, self._terms = np.empty((2, form.program.width))

    def minimize(self, multipliers: Array) -> Array:
        """Return the rows (g(y), -y) at a minimiser y."""
        rows = np.empty(multipliers.size)
        self._kernel(self.tables, multipliers, self._costs, self._terms, rows)
        return rows

    def least_value(self, multipliers: Array) -> float:
        """Return the minimum, less its rounding error."""
        self.minimize(multipliers)
        parts = np.r_[self._costs * self._terms, multipliers * self.tables.offsets]
        return float(parts.sum() - 1e-15 * np.abs(parts).sum()) + self._constant
