"""Rewrites a polyhedron in units near 1, since HiGHS's tolerances are absolute."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask
from cvxtao.oracles.linear import Polyhedron

# How many constraints away a column's size may come from.
_ROUNDS = 12


def equilibrated(region: Polyhedron) -> tuple[Polyhedron, Array]:
    """Return the same set in new units, and the unit of each column. A whole one keeps 1."""
    is_integer = (
        np.zeros(region.lower.size, bool) if region.is_integer is None else region.is_integer
    )
    matrix = sp.csr_array(region.matrix, copy=True)
    matrix.eliminate_zeros()
    region = replace(region, matrix=matrix)
    columns = np.ones(is_integer.size) if is_integer.all() else _column_units(region, is_integer)
    matrix = sp.csr_array(matrix @ sp.diags_array(columns))
    rows = _row_units(matrix, is_integer)
    return Polyhedron(
        sp.csr_array(sp.diags_array(1 / rows) @ matrix),
        region.row_lower / rows,
        region.row_upper / rows,
        region.lower / columns,
        region.upper / columns,
        region.is_integer,
    ), columns


def propagated_bounds(region: Polyhedron) -> Array:
    """Return lower and upper bounds that follow from one row at a time. They may be loose."""
    normals, limits = region.inequalities()
    bounds = _implied_bounds(sp.coo_array(normals), limits)
    sizes = np.where(np.isfinite(bounds), np.abs(bounds), 0.0).max(axis=0)
    bounds += np.outer([-1e-9, 1e-9], sizes)  # For the rounding of long sums.
    if region.is_integer is not None:
        bounds = np.where(
            region.is_integer, [np.ceil(bounds[0] - 1e-6), np.floor(bounds[1] + 1e-6)], bounds
        )
    return np.asarray(np.clip(bounds, region.lower, region.upper) + 0.0)


def _exact_unit(sizes: Array) -> Array:
    """Return powers of 256, which round nothing and leave a well-scaled model as it is."""
    return np.asarray(np.exp2(8 * np.round(np.log2(sizes) / 8)))


def _column_units(region: Polyhedron, is_integer: Mask) -> Array:
    """Keep the unit 1, unless it is beyond a column's bounds or far from its finest detail.

    Too large a unit is the danger, since HiGHS then takes real distances for zero.
    """
    normals, limits = region.inequalities()
    entries = sp.coo_array(normals)
    sizes = _sizes(entries, limits)
    constants = np.abs(limits) + abs(normals) @ (1.0 * is_integer)
    details = constants[entries.row] / np.abs(entries.data)
    finest = sizes.copy()
    np.minimum.at(finest, entries.col[details > 0], details[details > 0])
    units = np.minimum(np.clip(1.0, finest, sizes), np.maximum(1e3 * finest, 1e-6 * sizes))
    return _exact_unit(np.where(is_integer | (sizes == 0), 1.0, units))


def _sizes(entries: sp.coo_array, limits: Array) -> Array:
    """Return the size of each column's implied bounds, or else of what it is compared with."""
    rows, columns, slopes = entries.row, entries.col, np.abs(entries.data)
    sizes = np.abs(_implied_bounds(entries, limits)).max(axis=0)
    sizes[~np.isfinite(sizes)] = 0.0
    for _ in range(_ROUNDS):
        guesses = (abs(entries.tocsr()) @ sizes + np.abs(limits))[rows] / slopes
        useful = (sizes[columns] == 0) & (guesses > 0)
        if not useful.any():
            break
        # The least, since a big-M constant or a loose limit says nothing of the size.
        sizes[columns[useful]] = np.inf
        np.minimum.at(sizes, columns[useful], guesses[useful])
    return np.asarray(sizes)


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


def _row_units(matrix: sp.csr_array, is_integer: Mask) -> Array:
    """Go by a row's continuous entries, or else by its smallest, since the rest may be big-Ms."""
    entries = sp.coo_array(matrix)
    rows, sizes = entries.row, np.abs(entries.data)
    largest, continuous = np.zeros((2, matrix.shape[0]))
    np.maximum.at(largest, rows, sizes)
    np.maximum.at(continuous, rows, sizes * ~is_integer[entries.col])
    smallest = largest.copy()
    np.minimum.at(smallest, rows, 256 * sizes)
    units = np.maximum(np.where(continuous > 0, continuous, smallest), 1e-10 * largest)
    return _exact_unit(np.where(largest > 0, units, 1.0))
