"""Array types, and the one place where users' numbers become clean arrays."""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Set
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxtao.errors import ModelError

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]
Shape: TypeAlias = tuple[int, ...]
# scipy-stubs cannot follow the dimension and format of a sparse array through slicing and stacking.
Sparse: TypeAlias = Any


#: The most numbers in one array that the library builds on request: 800 MB.
MAX_DENSE = 100_000_000
_LARGE = 1 << 17


def frozen(array: Array) -> Array:
    """Make an array read-only, in place."""
    array.flags.writeable = False
    return array


def filled(shape: Any, number: float) -> Array:
    """Return an array of one number. A large one is read-only, and takes no memory."""
    return np.broadcast_to(number, shape) if np.prod(shape) > _LARGE else np.full(shape, number)


def is_filled(array: Any) -> bool:
    """Say whether an array is one number that takes no memory."""
    return isinstance(array, np.ndarray) and array.size > _LARGE and not any(array.strides)


def reach_of(lower: Array, upper: Array) -> Array:
    """Return the greatest size of each entry in a box."""
    if is_filled(lower) and is_filled(upper):
        return filled(lower.shape, max(-lower.flat[0], upper.flat[0]))
    return np.asarray(np.maximum(-lower, upper))


def as_array(value: Any, what: str, *, finite: bool | None = True) -> Array:
    """Return a read-only float copy of ``value``, or say why it is not an array of numbers.

    Unless it must be ``finite`` it may hold infinity, and with None also NaN.
    """
    value = dense(value)
    if isinstance(value, Set | Iterator):
        value = sorted(value) if isinstance(value, Set) else list(value)
    if isinstance(value, Mapping | str | bytes) or value is None:
        raise TypeError(f"{what} must be numbers, not {type(value).__name__}.")
    if np.ma.is_masked(value):
        raise ModelError(f"{what} has masked entries. Fill them in or leave them out.")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ModelError(f"{what} has rows of different lengths. Make them all alike.") from None
    if raw.dtype.kind not in "biuf":
        for entry in raw.flat:
            if raw.dtype.kind != "O" or not is_real(entry):
                raise TypeError(f"{what} must be real numbers, but holds `{entry}`.")
    array = np.array(raw, dtype=np.float64, order="C")
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if finite is not None and bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        found = "NaN" if np.isnan(array[bad][0]) else "infinity"
        raise ModelError(f"{what} holds {found}{where}. Replace it with a finite number.")
    return frozen(array)


def is_real(entry: object) -> bool:
    """Say whether this is one real number. Text, dates and durations are not."""
    is_number = isinstance(entry, numbers.Number | np.bool_)
    # NumPy counts a duration among its integers.
    return is_number and not isinstance(entry, complex | np.complexfloating | np.timedelta64)


def as_vector(value: Any, what: str, *, finite: bool = True) -> Array:
    """Like `as_array`, for a list of numbers that may come as a row or a column."""
    array = as_array(value, what, finite=finite)
    if sum(length != 1 for length in array.shape) > 1:
        raise ModelError(f"{what} must be one list of numbers, but has shape {array.shape}.")
    return array.ravel()


def has_shape(array: Array, shape: Shape) -> bool:
    """Say whether an array has a shape, apart from axes of length 1."""
    return array.squeeze().shape == tuple(length for length in shape if length != 1)


def broadcast(array: Array, shape: Shape, what: str) -> Array:
    """Spread ``array`` over ``shape``. A column or row vector stands for a plain one."""
    if len(shape) <= 1 and array.ndim > len(shape):
        array = array.squeeze()
    try:
        return (
            np.broadcast_to(array, shape)
            if array.shape == shape
            else frozen(np.broadcast_to(array, shape).copy())
        )
    except ValueError:
        raise ModelError(f"{what} has shape {array.shape}, which does not fit {shape}.") from None


def as_count(value: Any, what: str, *, least: int = 1) -> int:
    """Read a whole number, also when it is written as ``1e6`` or as a NumPy scalar."""
    number = as_number(value, what)
    if not np.isfinite(number) or number != int(number) or number < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value}.")
    return int(value)


def as_number(value: Any, what: str) -> float:
    """Read one real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.bool_) or not is_real(value):
        raise TypeError(f"{what} must be a number, not {value!r}.")
    return float(value)


def as_positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    """Read one finite number above zero."""
    number = as_number(value, what)
    if not (0 < number < np.inf or (or_zero and number == 0)):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{what} must be finite and {kind}, not {value}.")
    return number


def as_flag(value: Any, what: str) -> bool:
    """Read True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{what} must be True or False, not {type(value).__name__}.")
    return bool(value)


def as_shape(value: Any) -> Shape:
    """Read a shape given as one length or as several."""
    lengths = value if np.iterable(value) and not isinstance(value, str) else [value]
    shape = tuple(as_count(length, "Each length in shape", least=0) for length in lengths)
    if 0 in shape:
        raise ModelError(f"The shape {shape} is empty. Give every axis at least one entry.")
    return shape


def spans(sizes: Any) -> list[slice]:
    """Return the slices that consecutive blocks of these sizes occupy."""
    ends = np.cumsum([0, *sizes]).astype(int).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def join(parts: Any) -> Array:
    """Flatten arrays by rows and join them. No parts give an empty vector."""
    return np.concatenate([np.zeros(0), *(np.ravel(part) for part in parts)])


def side_by_side(vectors: Any) -> Array:
    """Join vectors that will not be written to. A lone one is not copied."""
    some = [vector for vector in vectors if vector.size]
    return some[0] if len(some) == 1 else join(some)


def units_of(lower: Array, upper: Array) -> Array:
    """Return a box's widths, with 1 where it has none, so that they can be divided by."""
    return np.where(upper > lower, upper - lower, 1.0)


def interval_product(matrix: Sparse, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the exact range of each entry of ``matrix @ x`` over a box."""
    positive, negative = matrix.maximum(0), matrix.minimum(0)
    return positive @ lower + negative @ upper, positive @ upper + negative @ lower


def compact(matrix: Sparse) -> Sparse:
    """Return the matrix in the format that multiplies fastest: dense if it is small."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 20_000 else sp.csr_array(matrix)


def dense(value: Any) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return value.toarray() if _is_sparse(value) else value


def _is_sparse(value: Any) -> bool:
    return sp.issparse(value)


def stored(value: Any) -> Any:
    """Return the entries that a sparse matrix stores, and anything else as it is."""
    return value.tocoo().data if _is_sparse(value) else value


def for_each_slot(values: Any, count: int, shape: Shape, what: str) -> Array:
    """Spread values that have a row for each slot, or one for all, over ``(count, *shape)``."""
    padded = values.reshape(len(values), *[1] * (len(shape) + 1 - values.ndim), *values.shape[1:])
    try:
        return np.broadcast_to(padded, (count, *shape))
    except ValueError:
        raise ModelError(
            f"{what} has shape {values.shape[1:]}, which does not fit {shape}."
        ) from None
