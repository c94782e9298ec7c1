"""Softens a program's constraints, to find how far it is from feasible."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, join
from cvxtao.convex.affine import Affine, picking, placed
from cvxtao.convex.magnitudes import Box, term_ranges
from cvxtao.convex.program import Program


@dataclass(frozen=True)
class ElasticProgram:
    """A program that minimises its total slack. The slacks follow the original inputs.

    Attributes
    ----------
    objective : Affine
        The original objective, in the new terms.
    domains : array of bool
        Which inputs are slacks that move an atom's argument into its domain.
    """

    program: Program
    typical: Box
    objective: Affine
    domains: Mask


def relax(program: Program, typical: Box, soft: Mask) -> ElasticProgram:
    """Add slack to the ``soft`` rows, to every cone, and to every atom's domain.

    One unit of slack is about as much as the row or argument varies.
    """
    ranges = term_ranges(program, typical)
    floored = join(np.isfinite(atom.floor) for atom in program.atoms) > 0
    matrices = join(np.full(atom.width, bool(atom.symmetric)) for atom in program.atoms) > 0
    every = np.ones(len(program.cone_arguments), bool)
    directions = {
        "rows": (soft & program.equal, soft),
        "arguments": (floored | matrices, matrices),
        "cone_arguments": (every, every),
    }
    columns = {
        name: _slack_columns(getattr(program, name), ranges, up, down)
        for name, (up, down) in directions.items()
    }
    count = sum(block.shape[1] for block in columns.values())
    wider = program.beside(Program.box(np.zeros(count), np.full(count, np.inf)))
    changes, start = {}, program.inputs
    domains = np.zeros(wider.inputs, bool)
    for name, block in columns.items():
        changes[name] = getattr(wider, name) + placed(block, start, wider.width)
        domains[start : start + block.shape[1]] = name == "arguments"
        start += block.shape[1]
    total = placed(np.ones((1, count)), program.inputs, wider.width)
    box = np.r_[typical[0], np.zeros(count)], np.r_[typical[1], np.ones(count)]
    return ElasticProgram(replace(wider, objective=total, **changes), box, wider.objective, domains)


def _slack_columns(rows: Affine, ranges: Array, up: Mask, down: Mask) -> sp.csc_array:
    varying = Affine.of(rows.matrix @ sp.diags_array(ranges)).largest()
    units = np.maximum(varying, 1e-2 * np.abs(rows.offset))
    units = np.where(units > 0, units, 1.0)
    entries = np.r_[np.flatnonzero(up), np.flatnonzero(down)]
    block: sp.csc_array = picking(entries, len(rows)).times(np.r_[units[up], -units[down]]).matrix.T
    return block
