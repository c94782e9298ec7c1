"""A controller's state as one ``.npz`` file, without pickle. `docs/online.md` lists its arrays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cvxtao.base.archive import read_arrays
from cvxtao.base.arrays import Array, Indices
from cvxtao.base.files import FilePath, replacing
from cvxtao.control.pacing_kernel import ROWS
from cvxtao.control.switching import STATUS_ROWS, first_status
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.rules.switches import NUMBERS, Switches

FORMAT_VERSION = 2

# Every other array is a vector.
_DIMENSIONS = {
    **dict.fromkeys(("fixed_V", "rtol", "is_wide", "steps", "since", "horizon", "paced"), 0),
    **dict.fromkeys(("actions", "offers", "mark_totals", "mark_multipliers"), 2),
    **dict.fromkeys(("readings", "seen", "seen_before"), 2),
    **dict.fromkeys(("status", "status_before", "switch_rows", "switch_numbers"), 2),
}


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
        version = int(arrays["format_version"])
        if version == 1:
            arrays, version = arrays | _added_in_version_2(arrays), 2
        if version == FORMAT_VERSION:
            saved = Saved(**{entry.name: arrays[entry.name] for entry in fields(Saved)})
            _require_consistent(saved)
            return saved
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise ModelError(
            f"{path} is damaged, or is not a saved controller ({error}). Resume from another "
            "copy, or start afresh."
        ) from None
    raise ModelError(
        f"{path} has format version {version}, and this cvxtao reads up to {FORMAT_VERSION}. "
        "It was saved by a newer release: upgrade cvxtao."
    )


def _added_in_version_2(arrays: dict[str, Any]) -> dict[str, Any]:
    """A controller of version 1 had no signals, horizon, rules or pacing."""
    return {
        "readings": np.zeros((len(arrays["actions"]), 0)),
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
    for entry in fields(Saved):
        array: Any = getattr(saved, entry.name)
        if array.dtype.kind != ("i" if entry.type is Indices else "f"):
            raise ValueError(f"`{entry.name}` has the wrong type")
        # An array with a side of 0 takes no room in the file, however long it says the others are.
        if array.ndim != _DIMENSIONS.get(entry.name, 1):
            raise ValueError(f"`{entry.name}` has the wrong shape")
        if entry.name not in ("parameters", "switch_numbers") and not np.isfinite(array).all():
            raise ValueError(f"`{entry.name}` is not finite")
    count, size, marks = len(saved.keys), len(saved.total), len(saved.mark_steps)
    if not (
        saved.V.shape == saved.multipliers.shape == saved.previous.shape == (count,)
        and saved.actions.shape == (len(saved.offers), size)
        and saved.mark_totals.shape == (marks, size)
        and len(saved.mark_multipliers) == marks
        and 0 <= int(saved.since) <= int(saved.steps)
        and min(int(saved.steps), 1) <= len(saved.actions) <= int(saved.steps)
        and (saved.V > 0).all()
        and len(saved.readings) == len(saved.actions)
        and saved.seen.shape == saved.seen_before.shape
        and saved.seen.shape == ((0, 0) if saved.paced < 0 else (ROWS, count + 1))
        and saved.horizon >= 0
        and saved.status.shape == saved.status_before.shape == (STATUS_ROWS, len(saved.switch_rows))
        and saved.switch_numbers.shape == (len(NUMBERS), len(saved.switch_rows))
        and np.count_nonzero(saved.switch_names == 0) == len(saved.switch_rows)
    ):
        raise ValueError("its arrays do not fit together")
