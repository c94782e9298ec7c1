"""A controller's state as one ``.npz`` file, without pickle. `docs/online.md` lists its arrays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cvxtao.base.archive import read_arrays
from cvxtao.base.arrays import Array, Indices
from cvxtao.base.files import FilePath, replacing
from cvxtao.control.commitments import BLOCKS, COUNT, uses_in
from cvxtao.control.pacing_kernel import (
    ABSOLUTE,
    AGE,
    CHANGE,
    CYCLE,
    LEVEL,
    LOWER,
    PERSISTENCE,
    PROBES,
    ROWS,
    SEEN,
    SQUARE,
    UPPER,
    WIDTH,
)
from cvxtao.control.switching import IS_OLD, LENGTH, ON, STARTS, STATUS_ROWS, TYPICAL, first_status
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.rules.switches import NUMBERS, Switches

FORMAT_VERSION = 2

# Every other array is a vector.
_DIMENSIONS = {
    **dict.fromkeys(("fixed_V", "rtol", "is_wide", "steps", "since", "horizon", "paced"), 0),
    "format_version": 0,
    **dict.fromkeys(("actions", "offers", "mark_totals", "mark_multipliers"), 2),
    **dict.fromkeys(("readings", "seen", "seen_before"), 2),
    **dict.fromkeys(("status", "status_before", "switch_rows", "switch_numbers"), 2),
}
# A count must have room to go on in 64 bits, and a number must have a finite square.
_MOST_COUNT, _LARGEST = 2**62, 1e150
# The rows of `seen` that are never negative.
_SIZES = [ABSOLUTE, SQUARE, CHANGE, LEVEL, PERSISTENCE, SEEN, AGE, WIDTH, PROBES, CYCLE]


@dataclass(frozen=True)
class Saved:
    """The rows of `actions`, `offers` and `readings` are the slots that are kept, oldest first."""

    fixed_V: Array
    rtol: Array
    is_wide: Indices
    parameters: Array
    sketch: Array
    keys: Indices
    V: Array
    multipliers: Array
    previous: Array
    steps: Indices
    since: Indices
    actions: Array
    offers: Indices
    total: Array
    mark_steps: Indices
    mark_totals: Array
    mark_multipliers: Array
    readings: Array
    horizon: Indices
    hard: Indices
    spent: Array
    paced: Indices
    seen: Array
    seen_before: Array
    status: Array
    status_before: Array
    switch_rows: Array
    switch_numbers: Array
    switch_names: Indices


def switch_arrays(switches: Switches | None) -> dict[str, Any]:
    """Return the arrays that hold some rules. A name is its code points, and a 0 ends it."""
    if switches is None:
        rows, numbers, names = np.zeros((0, 1)), np.zeros((len(NUMBERS), 0)), ""
    else:
        rows = np.column_stack([switches.levels.matrix.toarray(), switches.levels.offset])
        numbers = switches.numbers
        names = "".join(name.replace("\0", "") + "\0" for name in switches.names)
    codes = np.array(list(map(ord, names)), np.int64)
    return {"switch_rows": rows, "switch_numbers": numbers, "switch_names": codes}


def switches_of(saved: Saved) -> Switches | None:
    """Undo `switch_arrays`."""
    if not (count := len(saved.switch_rows)):
        return None
    levels = Affine.of(saved.switch_rows[:, :-1], saved.switch_rows[:, -1])
    names = "".join(map(chr, saved.switch_names.tolist())).split("\0")[:count]
    return Switches(levels, tuple(names), np.arange(count), saved.switch_numbers)


def write(saved: Saved, path: FilePath) -> None:
    """Write the file, whole or not at all."""
    with replacing(path, binary=True) as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **vars(saved))


def read(path: FilePath) -> Saved:
    """Read a file, or say why it cannot be used."""
    try:
        arrays = read_arrays(path)
        if (version := int(_array(arrays, "format_version", is_whole=True))) < 1:
            raise ValueError(f"there is no format version {version}")
        if version == 1:
            added = _added_in_version_2(_array(arrays, "actions", is_whole=False))
            if added.keys() & arrays.keys():
                raise ValueError("it has arrays that format version 1 had not")
            arrays, version = arrays | added, 2
        if version == FORMAT_VERSION:
            saved = Saved(
                **{
                    f.name: _array(arrays, f.name, is_whole=f.type is Indices)
                    for f in fields(Saved)
                }
            )
            _require_consistent(saved)
            _require_possible(saved)
            return saved
    except ValueError as error:
        raise damaged(str(path), str(error)) from None
    raise ModelError(
        f"{path} has format version {version}, and this cvxtao reads up to {FORMAT_VERSION}. "
        "It was saved by a newer release: upgrade cvxtao."
    )


def damaged(source: str, cause: str) -> ModelError:
    """Return the error for a file that no controller can have saved."""
    return ModelError(
        f"{source} is damaged, or is not a saved controller ({cause}). Resume from another "
        "copy, or start afresh."
    )


def _array(arrays: dict[str, Any], name: str, *, is_whole: bool) -> Any:
    """Return one array in the type and the order that the kernels are compiled for."""
    if (array := arrays.get(name)) is None:
        raise ValueError(f"`{name}` is missing")
    if not (array.dtype.kind == "i" if is_whole else array.dtype.str[1:] == "f8"):
        raise ValueError(f"`{name}` has the wrong type")
    # An array with a side of 0 takes no room in the file, however long it says the others are.
    if array.ndim != _DIMENSIONS.get(name, 1):
        raise ValueError(f"`{name}` has the wrong shape")
    if name not in ("parameters", "switch_numbers") and not np.isfinite(array).all():
        raise ValueError(f"`{name}` is not finite")
    return np.asarray(array, np.int64 if is_whole else np.float64, order="C")


def _added_in_version_2(actions: Array) -> dict[str, Any]:
    """A controller of version 1 had no signals, horizon, rules or pacing."""
    return {
        "readings": np.zeros((len(actions), 0)),
        "horizon": np.array(0),
        "hard": np.zeros(0, np.int64),
        "spent": np.zeros(0),
        "paced": np.array(-1),
        "seen": np.zeros((0, 0)),
        "seen_before": np.zeros((0, 0)),
        "status": first_status(None),
        "status_before": first_status(None),
        **switch_arrays(None),
    }


def _require_consistent(saved: Saved) -> None:
    """The archive's checksums catch changed bytes. This catches arrays that do not fit together."""
    count, size, marks = len(saved.keys), len(saved.total), len(saved.mark_steps)
    statuses = {(STATUS_ROWS + n, len(saved.switch_rows)) for n in (0, BLOCKS * saved.spent.size)}
    if not (
        saved.V.shape == saved.multipliers.shape == saved.previous.shape == (count,)
        and saved.actions.shape == (len(saved.offers), size)
        and saved.mark_totals.shape == (marks, size)
        and len(saved.mark_multipliers) == marks
        and saved.mark_multipliers.shape[1] > 0
        and saved.switch_rows.shape[1] > 0
        and 0 <= int(saved.since) <= int(saved.steps)
        and min(int(saved.steps), 1) <= len(saved.actions) <= int(saved.steps)
        and len(saved.readings) == len(saved.actions)
        and saved.seen.shape == saved.seen_before.shape
        and saved.seen.shape == ((0, 0) if saved.paced < 0 else (ROWS, count + 1))
        and (saved.paced >= 0 or not (saved.horizon or len(saved.switch_rows)))
        and (saved.horizon or not saved.hard.size)
        and {saved.status.shape, saved.status_before.shape} <= statuses
        and saved.switch_numbers.shape == (len(NUMBERS), len(saved.switch_rows))
        and np.count_nonzero(saved.switch_names == 0) == len(saved.switch_rows)
    ):
        raise ValueError("its arrays do not fit together")


def _require_possible(saved: Saved) -> None:
    """Catch values that no run leads to, and that would make a later call fail."""
    steps, marks, codes = int(saved.steps), saved.mark_steps.tolist(), saved.switch_names
    doublings = {1 << power for power in range(steps.bit_length())}
    tests: dict[str, Any] = {
        "fixed_V": saved.fixed_V == 0 or saved.fixed_V > 1 / _LARGEST,
        "V": saved.V > 1 / _LARGEST,
        "rtol": saved.rtol > 0,
        "is_wide": int(saved.is_wide) in (0, 1),
        "steps": steps < _MOST_COUNT,
        "paced": -1 <= saved.paced <= steps,
        "horizon": saved.horizon >= 0,
        "hard": saved.hard[:-1] < saved.hard[1:],
        "offers": saved.offers > -_MOST_COUNT,
        "mark_steps": marks == sorted({step for step in marks if 0 < step <= steps} | doublings),
        "seen": _can_be_seen(saved.seen),
        "seen_before": _can_be_seen(saved.seen_before),
        "status": _can_be_a_status(saved.status),
        "status_before": _can_be_a_status(saved.status_before),
        "switch_rows": (saved.switch_rows == 0) | (np.abs(saved.switch_rows) > 1 / _LARGEST),
        "switch_numbers": _can_be_runs(saved.switch_numbers),
        "switch_names": (codes >= 0) & (codes < 0x110000) & ((codes < 0xD800) | (codes > 0xDFFF)),
    }
    for name, array in vars(saved).items():
        is_too_large = name not in ("parameters", "sketch", "switch_numbers") and (
            np.abs(array).max(initial=0) > _LARGEST
        )
        if is_too_large or not np.all(tests.get(name, True)):
            raise ValueError(f"`{name}` has a value that it cannot have")


def _can_be_seen(seen: Array) -> bool:
    return not seen.size or bool(
        (seen[_SIZES] >= 0).all()
        and (seen[LOWER] <= seen[UPPER]).all()
        and seen[ABSOLUTE, seen[SQUARE] > 0].all()
    )


def _can_be_a_status(status: Array) -> bool:
    return bool(
        np.isin(status[[ON, IS_OLD]], (0, 1)).all()
        and (status[[LENGTH, STARTS]] >= 0).all()
        and (status[TYPICAL] >= 1).all()
        and (uses_in(status)[COUNT] >= 0).all()
    )


def _can_be_runs(numbers: Array) -> bool:
    """Hold the rules to what `Runs` accepts."""
    rules = Switches(Affine.of(np.zeros((0, 0)), np.zeros(0)), (), np.zeros(0, np.int64), numbers)
    counts = np.vstack([rules.least, rules.most, rules.max_starts, rules.before])
    return bool(
        (np.abs(np.vstack([rules.least, rules.costs, rules.before])) <= _LARGEST).all()
        and (counts == np.floor(counts)).all()
        and ((rules.least >= 1) & (rules.least <= rules.most) & (rules.costs >= 0)).all()
        and (rules.max_starts >= 0).all()
    )
