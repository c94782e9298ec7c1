"""Estimates how large a program's inputs and terms typically are."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.affine import Affine
from cvxtao.convex.program import Program

Box = tuple[Array, Array]


def sample_terms(program: Program, box: Box) -> Array:
    """Return the terms at a few fixed points of a finite box, one point a row."""
    lower, upper = box
    shares = np.random.default_rng(0).uniform(0.05, 0.95, size=(7, program.inputs))
    return np.array([program.terms(lower + share * (upper - lower)) for share in shares])


def term_ranges(program: Program, box: Box) -> Array:
    """Estimate how much each term varies over a box of typical inputs."""
    lower, upper = completed_box(program, box)
    samples = sample_terms(program, (lower, upper))
    # Quartiles, so that a sample near a pole does not count.
    low, high = np.quantile(samples, [0.25, 0.75], axis=0)
    ranges: Array = np.r_[np.abs(upper - lower), 2 * (high - low)[program.inputs :]]
    return np.where(ranges < 1e100, ranges, 0.0)


def zoomed(box: Box, centre: Array, share: float) -> Box:
    """Return a box around ``centre`` that is this share of the given one, where that is finite."""
    radius = share * np.where(np.isfinite(box[1] - box[0]), box[1] - box[0], np.inf) / 2
    return centre - radius, centre + radius


def completed_box(program: Program, box: Box, alike: Sequence[slice] = ()) -> Box:
    """Make a box of typical inputs finite, and bring it within the program's bounds.

    An input without one is taken to be about as large as what it is compared with. The inputs in
    each span of ``alike`` get one size.
    """
    least, greatest = program.domain_box()
    unknown = ~np.isfinite(box[1] - box[0]) & (greatest > least)
    sizes = np.zeros(program.inputs)
    lower, upper = (np.where(np.isfinite(box[1] - box[0]), end, 0.0) for end in box)

    def current() -> Box:
        centre = np.clip((lower + upper) / 2, least, greatest)
        radius = (upper - lower) / 2 + sizes
        return np.maximum(centre - radius, least), np.minimum(centre + radius, greatest)

    while unknown.any():
        terms = np.median(np.abs(sample_terms(program, current())), axis=0)
        found = _compared_sizes(program, np.where(program.dependents(unknown), 0.0, terms), unknown)
        if not found.any():
            found = unknown.astype(float)
        for span in alike:
            if (own := found[span]).any():
                found[span] = unknown[span] * np.median(own[own > 0])
        sizes += found
        unknown &= found == 0
    return current()


def _compared_sizes(program: Program, terms: Array, unknown: Mask) -> Array:
    """Return the size at which each unknown input matches the known terms beside it, or 0."""
    relations = Affine.stack([program.rows, program.arguments, program.cone_arguments])
    # The arguments of one atom or cone are compared with each other.
    widths = [1] * len(program.rows) + [part.width for part in program.atoms + program.cones]
    group = np.repeat(np.arange(len(widths)), widths)
    entries = sp.coo_array(relations.matrix[:, : program.inputs])
    sizes = np.zeros(program.inputs)
    varying = abs(relations.matrix) @ terms
    # A constant may be a loose limit, so it counts only where nothing else does.
    for known in (varying, relations.magnitude(terms)):
        beside = np.zeros(len(widths))
        np.maximum.at(beside, group, np.minimum(known, 1e100))
        beside = np.where(
            beside[group] > 0, np.maximum(beside[group], np.abs(relations.offset)), 0.0
        )
        useful = unknown[entries.col] & (beside[entries.row] > 0)
        if useful.any():
            columns = entries.col[useful]
            guesses = beside[entries.row[useful]] / np.abs(entries.data[useful])
            order = np.lexsort((guesses, columns))
            inputs, starts, counts = np.unique(
                columns[order], return_index=True, return_counts=True
            )
            sizes[inputs] = guesses[order][starts + counts // 2]
            break
    return sizes
