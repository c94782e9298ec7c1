"""A controller's state as one ``.npz`` file, without pickle. `docs/online.md` lists its arrays."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cvxtao.base.archive import read_arrays
from cvxtao.base.arrays import Array, Indices
from cvxtao.base.files import FilePath, replacing
from cvxtao.control.pacing_kernel import ROWS
from cvxtao.errors import ModelError

FORMAT_VERSION = 2

# Every other array is a vector.
_DIMENSIONS = {
    **dict.fromkeys(("fixed_V", "rtol", "is_wide", "steps", "since", "horizon", "paced"), 0),
    **dict.fromkeys(("actions", "offers", "mark_totals", "mark_multipliers"), 2),
    **dict.fromkeys(("readings", "seen", "seen_before"), 2),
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
    """A controller of version 1 had no signals, no horizon and no pacing."""
    return {
        "readings": np.zeros((len(arrays["actions"]), 0)),
        "horizon": np.array(0),
        "hard": np.zeros(0, np.int64),
        "spent": np.zeros(0),
        "paced": np.array(-1),
        "seen": np.zeros((0, 0)),
        "seen_before": np.zeros((0, 0)),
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
        if entry.name != "parameters" and not np.isfinite(array).all():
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
    ):
        raise ValueError("its arrays do not fit together")
