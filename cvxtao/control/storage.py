"""A controller's state as one ``.npz`` file, without pickle."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from cvxtao.base.archive import read_arrays
from cvxtao.base.arrays import Array, Indices
from cvxtao.base.files import FilePath, replacing
from cvxtao.control import log, memory, pace, stepper, switching
from cvxtao.control.saved import DIMENSIONS, LARGEST, Saved
from cvxtao.errors import ModelError

FORMAT_VERSION = 3

_PARTS = (stepper, log, pace, switching, memory)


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
        if version <= FORMAT_VERSION:
            held = [f for f in fields(Saved) if version > 2 or f.default_factory is MISSING]
            if version == 2 and "states" in arrays:
                raise ValueError("it has arrays that format version 2 had not")
            saved = Saved(
                **{f.name: _array(arrays, f.name, is_whole=f.type is Indices) for f in held}
            )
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
    if array.ndim != DIMENSIONS.get(name, 1):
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
        "status": switching.as_table(None),
        "status_before": switching.as_table(None),
        **switching.switch_arrays(None),
    }


def _require_possible(saved: Saved) -> None:
    """The archive's checksums catch changed bytes. This catches arrays that no run leads to."""
    if not all(part.fits(saved) for part in _PARTS):
        raise ValueError("its arrays do not fit together")
    tests = {name: test for part in _PARTS for name, test in part.possible(saved).items()}
    for name, array in vars(saved).items():
        is_free = name in ("parameters", "sketch", "set_sketch", "switch_numbers")
        if not (is_free or np.abs(array).max(initial=0) <= LARGEST) or not np.all(
            tests.get(name, True)
        ):
            raise ValueError(f"`{name}` has a value that it cannot have")
