"""Rewrites a polyhedron in units near 1, since HiGHS's tolerances are absolute."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxtao.arrays import Array, Mask
from cvxtao.sets.linear import Polyhedron

# How many constraints away a column's size may come from.
_ROUNDS = 12


def balanced(region: Polyhedron) -> tuple[Polyhedron, Array]:
    """Return the same set in new units, and the unit of each column. A whole one keeps 1."""
    whole = np.zeros(region.lower.size, bool) if region.whole is None else region.whole
    matrix = sp.csr_array(region.matrix, copy=True)
    matrix.eliminate_zeros()
    region = replace(region, matrix=matrix)
    columns = np.ones(whole.size) if whole.all() else _column_units(region, whole)
    matrix = sp.csr_array(matrix @ sp.diags_array(columns))
    rows = _row_units(matrix)
    return Polyhedron(
        sp.csr_array(sp.diags_array(1 / rows) @ matrix),
        region.row_lower / rows,
        region.row_upper / rows,
        region.lower / columns,
        region.upper / columns,
        region.whole,
    ), columns


def _exact_unit(sizes: Array) -> Array:
    """Return powers of 256, which round nothing and leave a well-scaled model as it is."""
    return np.asarray(np.exp2(8 * np.round(np.log2(sizes) / 8)))


def _column_units(region: Polyhedron, whole: Mask) -> Array:
    """Return the size of each column's implied bounds, or else of what it is compared with."""
    normals, limits = region.inequalities()
    entries = sp.coo_array(normals)
    rows, columns, slopes = entries.row, entries.col, np.abs(entries.data)
    sizes = np.abs(_implied_bounds(entries, limits)).max(axis=0)
    sizes[~np.isfinite(sizes)] = 0.0
    for _ in range(_ROUNDS):
        guesses = (abs(normals) @ sizes + np.abs(limits))[rows] / slopes
        useful = (sizes[columns] == 0) & (guesses > 0)
        if not useful.any():
            break
        # The least, since a big-M constant or a loose limit says nothing of the size.
        sizes[columns[useful]] = np.inf
        np.minimum.at(sizes, columns[useful], guesses[useful])
    return _exact_unit(np.where(whole | (sizes == 0), 1.0, sizes))


def _implied_bounds(entries: sp.coo_array, limits: Array) -> Array:
    """Propagate bounds through ``entries @ x <= limits``. Return the lower and the upper."""
    rows, columns, slopes = entries.row, entries.col, entries.data
    rising = slopes > 0
    bounds = np.outer([-np.inf, np.inf], np.ones(entries.shape[1]))
    for _ in range(_ROUNDS):
        least = slopes * np.where(rising, bounds[0, columns], bounds[1, columns])
        is_open = ~np.isfinite(least)
        least[is_open] = 0.0
        edges = (limits[rows] - (np.bincount(rows, least)[rows] - least)) / slopes
        holds = np.bincount(rows, is_open)[rows] == is_open
        np.maximum.at(bounds[0], columns[holds & ~rising], edges[holds & ~rising])
        np.minimum.at(bounds[1], columns[holds & rising], edges[holds & rising])
    return bounds


def _row_units(matrix: sp.csr_array) -> Array:
    """Return the size of each row's middle entry, unless that is mere noise beside the largest."""
    counts, units = np.diff(matrix.indptr), np.ones(matrix.shape[0])
    sizes = np.abs(matrix.data)
    sizes = sizes[np.lexsort((sizes, np.repeat(np.arange(counts.size), counts)))]
    firsts, last = matrix.indptr[:-1][counts > 0], counts[counts > 0] - 1
    units[counts > 0] = np.maximum(sizes[firsts + last // 2], 1e-10 * sizes[firsts + last])
    return _exact_unit(units)
