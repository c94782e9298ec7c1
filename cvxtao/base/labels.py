"""The names along the axes of a decision."""

import datetime
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from cvxtao.base.arrays import Indices, Shape
from cvxtao.errors import ModelError


class Keys(tuple[str, ...]):
    """The labels of an axis, spelled so that equal ones are equal text."""

    __slots__ = ()
    is_default = False


class DefaultKeys(Keys):
    """The numbers 0, 1, 2 of pandas' default index, which may or may not be meant as labels."""

    __slots__ = ()
    is_default = True


@dataclass(frozen=True)
class Axis:
    """One axis. Without `labels` its entries go by their numbers."""

    length: int
    labels: tuple[Any, ...] | None = None
    name: str | None = None
    #: Labels that came with some data, which count in matching and are never shown.
    aliases: tuple[Keys, ...] = field(default=(), compare=False)
    #: Whether some data lies along it by position, so that it cannot be reordered.
    is_fixed: bool = field(default=False, compare=False)

    @cached_property
    def labellings(self) -> tuple[Keys, ...]:
        """Each list of labels that the entries answer to."""
        own = () if self.labels is None else (Keys(map(_key, self.labels)),)
        return tuple(dict.fromkeys(own + self.aliases))

    def text(self, index: int) -> str:
        """Name one entry."""
        return str(index if self.labels is None else self.labels[index])

    @cached_property
    def texts(self) -> list[str]:
        """The name of each entry."""
        return [self.text(index) for index in range(self.length)]


Axes: TypeAlias = tuple[Axis, ...]


@dataclass(frozen=True)
class Naming:
    """A decision's name and axes. `is_labelled` says that the user gave it ``labels=``."""

    name: str
    axes: Axes
    is_labelled: bool

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return shape_of(self.axes)

    def entry(self, entry: int) -> str:
        """Name one entry of the flattened decision."""
        return entry_name(self.name, self.axes, entry)


def unlabelled(shape: Shape) -> Axes:
    """Return axes without labels."""
    return tuple(Axis(length) for length in shape)


def shape_of(axes: Axes) -> Shape:
    """Return the length of each axis."""
    return tuple(axis.length for axis in axes)


def entry_labels(axes: Axes, entry: int) -> list[str]:
    """Return the label on each axis of one entry of the flattened array."""
    indices = np.unravel_index(entry, shape_of(axes))
    return [axis.text(int(index)) for axis, index in zip(axes, indices, strict=True)]


def entry_name(name: str, axes: Axes, entry: int) -> str:
    """Name one entry for a person to read."""
    return f"{name}[{', '.join(entry_labels(axes, entry))}]" if axes else name


def read_labels(given: Any, shape: Shape) -> Axes:
    """Check a ``labels=`` argument: for each axis a sequence or None, or one for a vector."""
    each = _as_list(given)
    if len(shape) == 1 and not (len(each) == 1 and (each[0] is None or _is_a_list(each[0]))):
        each = [given if isinstance(given, Sequence) or hasattr(given, "name") else each]
    if len(each) != len(shape):
        raise ModelError(
            f"labels must hold one sequence for each of the {len(shape)} axes of the shape "
            f"{shape}, but holds {len(each)}."
        )
    axes = []
    for number, (labels, length) in enumerate(zip(each, shape, strict=True)):
        axis = Axis(length) if labels is None else axis_of(labels)
        if axis.length != length:
            raise ModelError(f"Axis {number} has {length} entries, but {axis.length} labels.")
        if (twice := repeated(axis)) is not None:
            raise ModelError(f"Axis {number} has the label {twice!r} twice. Make each one differ.")
        axes.append(axis)
    return tuple(axes)


def _is_a_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _as_list(given: Any) -> list[Any]:
    if not _is_a_list(given) or (isinstance(given, Set) and not hasattr(given, "mapping")):
        if isinstance(given, Mapping):  # Such as the nodes of a graph, which do have an order.
            return list(given)
        raise TypeError(f"labels must be a sequence of names in order, not {type(given).__name__}.")
    return list(given)


def axis_of(labels: Any) -> Axis:
    """Return the axis with these labels, which takes the name of a pandas index."""
    values, name = tuple(map(_plain, _as_list(labels))), getattr(labels, "name", None)
    return Axis(len(values), values, None if name is None else str(name))


def _plain(label: Any) -> Any:
    """Keep numbers and dates, for frames. All else becomes text, so that a result holds no more."""
    if isinstance(label, tuple):
        return "-".join(map(str, label))
    if isinstance(label, np.number | np.bool_):
        return label.item()
    return label if isinstance(label, numbers.Real | datetime.date) else str(label)


def _key(label: Any) -> str:
    """Spell 1.0 as 1, a midnight as its date, and an instant alike in every time zone."""
    if isinstance(label, datetime.datetime):
        label = label.astimezone(datetime.UTC) if label.tzinfo else label
        return str(label).removesuffix(" 00:00:00")
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def repeated(axis: Axis) -> str | None:
    """Return a label that stands twice, if one does."""
    if axis.labels is None or len(set(axis.texts)) == axis.length:
        return None
    return Counter(axis.texts).most_common(1)[0][0]


def axes_of_data(given: Any) -> Axes:
    """Return the axes of a Series or a DataFrame. Other data has none."""
    if not hasattr(given, "iloc"):
        return ()
    return tuple(usable(index, len(index)) for index in given.axes)


def unstacked(index: Any, shape: Shape) -> tuple[Indices, Axes] | None:
    """Read a MultiIndex with a level for each axis. Return each entry's place, and the axes."""
    if not index.nlevels == len(shape) > 1 or len(index) != math.prod(shape):
        return None
    levels = [index.get_level_values(number) for number in range(len(shape))]
    codes, labels = zip(*(level.factorize(use_na_sentinel=False) for level in levels), strict=True)
    places, counts = np.arange(len(index)), tuple(map(len, labels))
    if not index.is_unique or counts not in (shape, shape[::-1]):
        # The labels form no table, so nothing can be matched to them.
        every = (axis_of(level).labellings for level in levels)
        return places.reshape(shape), tuple(
            Axis(n, aliases=k) for n, k in zip(shape, every, strict=True)
        )
    table = np.empty(counts, np.int64)
    table[codes] = places
    axes = tuple(usable(own, len(own)) for own in labels)
    return (table, axes) if counts == shape else (table.T, axes[::-1])


def hidden(axis: Axis) -> Axis:
    """Return an axis whose labels count in matching, but are not shown."""
    return Axis(axis.length, aliases=axis.labellings, is_fixed=axis.is_fixed)


def numbered(length: int) -> Axis:
    """Return the axis of pandas' default index."""
    return Axis(length, aliases=(DefaultKeys(map(str, range(length))),))


def texts_of(index: Any) -> list[str]:
    """Return the entries of a pandas index as text. A missing one is empty."""
    if index.nlevels > 1:
        levels = (texts_of(index.get_level_values(level)) for level in range(index.nlevels))
        return list(map(" ".join, zip(*levels, strict=True)))
    texts = np.array(index.astype(str), object)
    texts[np.asarray(index.isna())] = ""
    return list(texts)


def is_counting(index: Any) -> bool:
    """Say whether an index is a range that counts 0, 1, 2, as pandas' default does."""
    return getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1


def usable(labels: Any, length: int) -> Axis:
    """Return the axis of labels that came with some data, shown if they tell entries apart."""
    if len(labels) != length:
        return Axis(length)
    if is_counting(labels) and labels.name is None:
        return numbered(length)
    axis = axis_of(labels)
    return axis if repeated(axis) is None else hidden(axis)


def by_position(key: Any, axes: Axes, name: str) -> Any:
    """Put positions in the place of any labels in a subscript. Numbers are always positions."""
    parts = list(key) if isinstance(key, tuple) else [key]
    for at, part in enumerate(parts):
        is_list = isinstance(part, list) and any(isinstance(each, str) for each in part)
        if isinstance(part, slice) and str in (type(part.start), type(part.stop)):
            raise TypeError(f"A slice of `{name}` takes positions. List the labels instead.")
        if not (is_list or isinstance(part, str)):
            continue
        is_after_dots = any(each is Ellipsis for each in parts[:at])
        others = parts[at:] if is_after_dots else parts[:at]
        number = sum(each is not None for each in others)
        number = len(axes) - number if is_after_dots else number
        texts = axes[number].texts if 0 <= number < len(axes) and axes[number].labels else []
        for label in (each for each in (part if is_list else [part]) if each not in texts):
            elsewhere = [n for n, axis in enumerate(axes) if axis.labels and label in axis.texts]
            way = f"Its labels there are {', '.join(texts[:8])}." if texts else "Give it labels=."
            if elsewhere:
                way = f"Write {name}[{':, ' * elsewhere[0]}{label!r}]."
            raise KeyError(f"Axis {number} of `{name}` has no label {label!r}. {way}")
        parts[at] = list(map(texts.index, part)) if is_list else texts.index(part)
    return tuple(parts) if isinstance(key, tuple) else parts[0]
