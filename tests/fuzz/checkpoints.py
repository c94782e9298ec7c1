"""Fuzzes ``controller(resume=)``: ``python -m tests.fuzz.checkpoints FIRST COUNT``.

A file is refused with an error of ours, or else its controller can step, give a result and save a
file that opens. If only its bytes were damaged, it must go on exactly as the intact one does.
"""

import contextlib
import io
import re
import warnings
from functools import cache
from random import Random

import numpy as np

import cvxtao as tao
from tests.fuzz import campaign, kernels
from tests.fuzz.damage import damaged
from tests.fuzz.subjects import NAMES, subject

WHOLES = [-(2**63), -(10**9), -2, -1, 0, 1, 2, 3, 7, 64, 0xD800, 10**6, 2**31, 2**53, 2**63 - 1]
REALS = [np.nan, np.inf, -np.inf, 0, -1, 0.5, 1, 2, -3, 1e9, -1e9, 1e30, 1e-30, 5e-324, 1e-300]
REALS += [1e99, -1e99, 1e200, 1.7e308, -1.7e308]
TYPES = [
    "f2",
    "f4",
    "g",
    ">f8",
    "i1",
    "i4",
    ">i8",
    "u8",
    "?",
    "c16",
    "U3",
    "S3",
    "m8[s]",
    "f8",
    "i8",
]


def changed(array, random):
    """Return another array, and how it differs."""
    way = random.choice(["entry"] * 4 + ["all", "near", "type", "shape", "shape", "order"])
    array = np.array(array)
    if way == "type":
        with np.errstate(all="ignore"), contextlib.suppress(ValueError, TypeError, Warning):
            array = array.astype(random.choice(TYPES))
        return array, f"as {array.dtype}"
    if way == "order":
        return np.flip(array) if random.random() < 0.5 else array.copy("F"), "reordered"
    if way == "shape" or not array.size or array.dtype.kind not in "if":
        shape = list(array.shape or [1])
        axis = random.randrange(len(shape))
        shape[axis] = random.choice([0, 1, max(shape[axis] - 1, 0), shape[axis] + 1, 300])
        shape = random.choice(
            [shape] * 5 + [shape[::-1], [*shape, 1], [], [0, 10**12], [10**12, 0]]
        )
        return np.resize(array, shape), f"of shape {shape}"
    at = ... if way == "all" else tuple(map(random.randrange, array.shape))
    value = random.choice(WHOLES if array.dtype.kind == "i" else REALS)
    with np.errstate(all="ignore"):
        array[at] = array[at] + random.choice([-1, 1]) if way == "near" else np.array(value)
    return array, f"[{at}] = {array[at].flat[0]}"


def restructured(data, random):
    """Return an intact archive of other arrays, and what was changed."""
    with np.load(io.BytesIO(data)) as archive:
        arrays, notes = dict(archive), []
    for _ in range(random.choice([1, 1, 1, 2])):
        name = random.choice(
            [name for name in arrays if arrays[name].size or random.random() < 0.2]
        )
        match random.randrange(24):
            case 0:
                del arrays[name]
                notes.append(f"no {name}")
            case 1:
                arrays["extra"] = arrays[name]
                notes.append("an extra array")
            case 2 | 3:  # Arrays that fit each other, and perhaps not the model or the steps.
                groups = ("mark_", ("actions", "offers", "readings"), "seen", ("sw", "status"))
                group, other = random.choice(groups), subject(random.choice(NAMES))
                with np.load(io.BytesIO(other.data)) as archive:
                    arrays |= {key: archive[key] for key in archive if key.startswith(group)}
                notes.append(f"another's {group}")
            case 4:
                group = random.choice(["mark_", ("actions", "offers", "readings")])
                part = random.choice([slice(1, None), slice(-1), slice(None, None, 2), slice(0)])
                for key in [key for key in arrays if key.startswith(group) and arrays[key].ndim]:
                    arrays[key] = arrays[key][part]
                notes.append(f"{part} of {group}")
            case _:
                arrays[name], how = changed(arrays[name], random)
                notes.append(f"{name} {how}")
    write = np.savez_compressed if random.random() < 0.1 else np.savez
    write(file := io.BytesIO(), **arrays)
    return file.getvalue(), ", ".join(notes)


@contextlib.contextmanager
def only_our_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", tao.AccuracyWarning)
        warnings.simplefilter("ignore", tao.ConvergenceWarning)
        yield


def future(name, controller, folder):
    """Use the controller, and return all that it did and knows."""
    own, path = subject(name), folder / "again.npz"
    steps = [controller.step(own.offer(controller.steps)) for _ in range(10)]
    controller.taken({})
    result = controller.result()
    str(result).encode()
    controller.save(path)
    try:
        own.problem.controller(resume=path)
    except tao.Error as error:
        raise AssertionError(f"its next file is refused: {error}") from error
    with np.load(path) as archive:
        return [[list(step.values()) for step in steps], result.value, dict(archive)]


@cache
def intact_future(name, folder):
    (path := folder / "intact.npz").write_bytes(subject(name).data)
    with only_our_warnings():
        return future(name, subject(name).problem.controller(resume=path), folder)


def trial(seed, folder):
    random = Random(seed)
    name = random.choice([*NAMES, "runs", "runs", "budgets"])  # These have the most arrays.
    kind = random.choice(["bytes", "arrays", "arrays"])
    own, note = subject(name), "bytes"
    if kind == "bytes":
        headers = [found.start() for found in re.finditer(b"PK|\x93NUMPY", own.data)]
        data = damaged(own.data, random, headers)
    else:
        data, note = restructured(own.data, random)
    (path := folder / "state.npz").write_bytes(data)
    way = kernels.interpreted if kind == "arrays" and seed % 2 else contextlib.nullcontext
    try:
        with only_our_warnings(), way():
            try:
                controller = own.problem.controller(resume=path)
            except tao.Error as error:
                if re.search("MemoryError|Unable to allocate", str(error)):
                    raise
                return f"{kind}: refused"
            try:
                found = future(name, controller, folder)
            except tao.Error as error:  # Other rules may be possible, and yet not be kept.
                if kind == "bytes" or "sw" not in note:
                    raise
                return f"{kind}: opened, and then {type(error).__name__} for other Runs"
        if kind == "bytes":
            np.testing.assert_equal(found, intact_future(name, folder))
    except BaseException as error:
        error.add_note(f"{name}: {note}")
        raise
    return f"{kind}: opened"


def warm_up(folder):
    for name in NAMES:
        intact_future(name, folder)


if __name__ == "__main__":
    campaign.main(trial, warm_up)
