"""Reads the separable structure of a form into `Tables`, or says what is in the way."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.columns import columns_of
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.separable import RULES, Part, parts_of
from cvxtao.engines.compiled.tables import BLOCK, COORDINATE, MEMBER, PIECE, Tables
from cvxtao.engines.protocol import CannotServeError
from cvxtao.model.form import Form

# A part before it is sorted: a piece, with the coordinate that it is on (or -1 for none).
_ENTRY = np.dtype([*PIECE.descr, ("coordinate", "i8")])


def read_tables(form: Form) -> Tables:
    """Return the tables of a form whose subproblem falls apart into coordinates and blocks."""
    program = form.program
    bases = np.zeros(program.width)
    pieces, members = [np.zeros(0, _ENTRY)], [np.zeros(0, _ENTRY)]
    for atom, taken, given in program.layout:
        arguments = program.arguments[taken]
        parts, bases[given] = _parts(atom, arguments, program.inputs)
        for part in parts:
            (members if part.kind is None else pieces).append(
                _entries(part, arguments, given.start)
            )
    _require_box(form)
    lower, upper = program.domain_box()
    if (lower > upper).any():
        raise CannotServeError("no point of Y is within the domains of its atoms")
    table = np.concatenate(pieces)
    # A piece of a constant still has to be evaluated, so it goes on the first coordinate.
    table = table[np.argsort(table["coordinate"], kind="stable")]
    ends = np.cumsum(np.bincount(table["coordinate"].clip(0), minlength=program.inputs))
    coordinates = _records(
        COORDINATE, program.inputs, first=np.r_[0, ends][:-1], last=ends, lower=lower, upper=upper
    )
    rows = program.rows[: form.count]
    return Tables(
        program.objective.matrix.toarray()[0],
        columns_of(rows.matrix),
        rows.offset.copy(),
        bases,
        coordinates,
        _records(PIECE, table.size, **{name: table[name] for name in PIECE.names or ()}),
        *_blocks(np.concatenate(members), coordinates),
    )


def _require_box(form: Form) -> None:
    program = form.program
    if program.cones:
        raise CannotServeError(f"it has no rule for the cone constraint `{program.cones[0].kind}`")
    if len(program.rows) > form.count:
        row = form.origin[form.count]
        what = "the extended set" if row < 0 else form.model.describe_row(row)
        raise CannotServeError(f"{what} has to stay inside the subproblem, which is then no box")
    if not np.isfinite(program.upper - program.lower).all():
        raise CannotServeError("an ordinary variable has no bounds")


def _parts(atom: Function, arguments: Affine, inputs: int) -> tuple[list[Part], Any]:
    if atom.kind not in RULES:
        raise CannotServeError(f"it has no rule for `{atom.name}`")
    if (found := parts_of(atom)) is None:
        raise CannotServeError(f"`{atom.name}` couples its arguments")
    if arguments.used()[inputs:].any():
        raise CannotServeError(f"`{atom.name}` has another atom in its argument")
    counts = np.diff(arguments.matrix.indptr)
    if counts.max() > 1:
        raise CannotServeError(
            f"an entry of the argument of `{atom.name}` mixes several entries of y"
        )
    if not inputs or (arguments.offset < atom.floor)[counts == 0].any():
        raise CannotServeError(f"`{atom.name}` has an argument that no decision moves")
    return found


def _entries(part: Part, arguments: Affine, first_term: int) -> Any:
    matrix = arguments.matrix
    varies = np.diff(matrix.indptr) > 0
    coordinates, slopes = np.full(len(arguments), -1), np.zeros(len(arguments))
    coordinates[varies], slopes[varies] = matrix.indices, matrix.data
    return _records(
        _ENTRY,
        part.entries.size,
        kind=part.kind or 0,
        term=first_term + part.outputs,
        factor=part.factor,
        slope=part.sign * slopes[part.entries],
        offset=part.sign * (arguments.offset[part.entries] - part.shift),
        p=part.p,
        coordinate=coordinates[part.entries],
    )


def _blocks(entries: Any, coordinates: Any) -> tuple[Any, Any]:
    terms, firsts, owner = np.unique(entries["term"], return_index=True, return_inverse=True)
    factors, varies = entries["factor"][firsts], entries["coordinate"] >= 0
    constants = np.full(terms.size, -np.inf)
    np.maximum.at(constants, owner[~varies], entries["offset"][~varies])
    entries, owner = entries[varies], owner[varies]
    on, slopes, offsets = entries["coordinate"], entries["slope"], entries["offset"]
    count = np.unique(on).size
    if (
        np.unique(on * terms.size + owner).size > count
        or np.unique(2 * on + (slopes > 0)).size < on.size
    ):
        raise CannotServeError(
            "an entry of y appears more than once under `max`, `min` or `norm_inf`"
        )
    own = coordinates[on]
    bottom, top = np.sort(
        [slopes * own["lower"] + offsets, slopes * own["upper"] + offsets], axis=0
    )
    least = constants.copy()
    np.maximum.at(least, owner, np.maximum(bottom, _crossings(on, slopes, offsets)))
    order = np.lexsort((-top, owner))
    ends = np.cumsum(np.bincount(owner, minlength=terms.size))
    curved = np.bincount(owner, own["last"] > own["first"], minlength=terms.size) > 0
    blocks = _records(
        BLOCK, terms.size, first=np.r_[0, ends][:-1], last=ends, term=terms, is_linear=~curved,
        factor=factors, constant=constants, least=least,
    )  # fmt: skip
    members = _records(MEMBER, on.size, coordinate=on, slope=slopes, offset=offsets, top=top)
    return blocks, members[order]


def _crossings(on: Indices, slopes: Array, offsets: Array) -> Array:
    """Return the level at which each member meets the other on its coordinate, if there is one."""
    order = np.argsort(on, kind="stable")
    pairs = np.flatnonzero(np.diff(on[order]) == 0)
    i, j = order[pairs], order[pairs + 1]
    levels = np.full(on.size, -np.inf)
    levels[i] = (slopes[i] * offsets[j] - slopes[j] * offsets[i]) / (slopes[i] - slopes[j])
    return levels


def _records(dtype: Any, count: int, **fields: Any) -> Any:
    table = np.zeros(count, dtype)
    for name, values in fields.items():
        table[name] = values
    return table
