"""Matches labelled data to labelled entries, or refuses it.

Data that has the entries' labels is put in their order and on their axis. Data that shares no
label with them goes by position. Anything between the two is a `ModelError`.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Indices, Shape, as_array
from cvxtao.base.labels import Axes, Axis, Keys, axes_of_data, shape_of, unstacked
from cvxtao.errors import ModelError

BY_POSITION = "To go by position, pass plain arrays, as from .to_numpy()."


def listed(keys: Iterable[str]) -> str:
    """Quote the first few labels."""
    shown = list(map(repr, itertools.islice(keys, 7)))
    return f"[{', '.join(shown[:6] + ['...'] * (len(shown) > 6))}]"


def _sharing(data: Axis, entries: Axis) -> list[tuple[Keys, Keys]]:
    """Return the pairs of labellings that have something to say about each other."""
    return [
        (given, wanted)
        for given, wanted in itertools.product(data.labellings, entries.labellings)
        if (
            given != wanted and set(given) == set(wanted)
            if given.is_default or wanted.is_default
            else not set(given).isdisjoint(wanted)
        )
    ]


def overlap(data: Axis, entries: Axis) -> int:
    """Return 2 if two axes have the same labels, 1 if they share some, and otherwise 0."""
    return max((1 + (set(a) == set(b)) for a, b in _sharing(data, entries)), default=0)


def order_of(data: Axis, entries: Axis, what: str) -> Indices | None:
    """Return where each entry stands in the data, or None if the data can stay as it is."""
    orders = set()
    for given, wanted in _sharing(data, entries):
        if given == wanted:
            orders.add(tuple(range(len(given))))
            continue
        twice = [key for keys in (given, wanted) for key, n in Counter(keys).items() if n > 1]
        places, known = {key: place for place, key in enumerate(given)}, set(wanted)
        if twice:
            mend = f"{twice[0]!r} stands twice. Make each label differ."
        elif missing := [key for key in wanted if key not in places]:
            mend = f"It lacks {listed(missing)}. Give it the entries' labels."
        elif extra := [key for key in given if key not in known]:
            mend = f"No entry is labelled {listed(extra)}. Leave those out."
        elif given.is_default:
            mend = "Its numbers could be labels or positions. For labels, order it as the entries."
        else:
            orders.add(tuple(places[key] for key in wanted))
            if len(orders) == 1:
                continue
            mend = "Other data gives these entries another order. Put all in one order."
        raise mismatch(what, given, wanted, mend)
    if len(orders) > 1:
        raise unordered(what, data, entries)
    order = np.array(orders.pop() if orders else (), dtype=np.int64)
    return None if (order == np.arange(order.size)).all() else order


def mismatch(what: str, given: Keys, wanted: Keys, mend: str) -> ModelError:
    """Return the error for labels that cannot be matched."""
    return ModelError(
        f"{what} has the labels {listed(given)}, but meets entries labelled {listed(wanted)}. "
        f"{mend} {BY_POSITION}"
    )


def unordered(what: str, data: Axis, entries: Axis) -> ModelError:
    """Return the error for labels in another order, where the data cannot be reordered."""
    given, wanted = next(pair for pair in _sharing(data, entries) if pair[0] != pair[1])
    mend = "It is also used by position, so it cannot be reordered. Put both in one order."
    return mismatch(what, given, wanted, mend)


def require_right_axis(data: Axis, entries: Axis, others: Iterable[Axis], what: str) -> None:
    """Refuse data that lies along one axis, and has the labels of another."""
    if overlap(data, entries):
        return
    for given, wanted in (pair for other in others for pair in _sharing(data, other)):
        if not given.is_default and not wanted.is_default:
            raise ModelError(
                f"{what} has the labels {listed(given)}, which belong to another axis than the "
                "one that it lies along. Transpose it. For a value for each row, write "
                f"series.to_frame() or signal[:, None]. {BY_POSITION}"
            )


def merged(first: Axis, *others: Axis) -> Axis:
    """Return an axis that is shown as the first, and also answers to the labels of the others."""
    known = dict.fromkeys(keys for axis in (first, *others) for keys in axis.labellings)
    is_fixed = any(axis.is_fixed for axis in (first, *others))
    return Axis(first.length, first.labels, first.name, tuple(known), is_fixed)


def joined(axes: Sequence[Axis]) -> Axis:
    """Return the axis of vectors end to end, which has labels if they all have."""
    length = sum(axis.length for axis in axes)
    if not all(axis.labellings and not axis.labellings[0].is_default for axis in axes):
        return Axis(length)
    return Axis(length, aliases=(Keys(key for axis in axes for key in axis.labellings[0]),))


def picked(axis: Axis, order: Indices | None) -> Axis:
    """Return the axis of some entries, in a given order."""
    if order is None:
        return axis
    labels = axis.labels and tuple(axis.labels[i] for i in order)
    whole = (keys for keys in axis.aliases if len(keys) == axis.length and not keys.is_default)
    aliases = tuple(Keys(keys[i] for i in order) for keys in whole)
    return replace(axis, length=order.size, labels=labels, aliases=aliases)


def flattened(axes: Axes) -> Axis:
    """Return the one axis of entries flattened by rows, labelled as a MultiIndex would be."""
    if len(axes) == 1:
        return axes[0]
    each = itertools.product(*(axis.labellings for axis in axes)) if axes else ()
    named = (keys for keys in each if not all(own.is_default for own in keys))
    aliases = tuple(Keys(map("-".join, itertools.product(*keys))) for keys in named)
    return Axis(math.prod(shape_of(axes)), aliases=aliases)


def unflattened(axis: Axis, picks: Indices, number: int) -> Axis:
    """Return one axis of a reshaped vector, with the level of its labels that runs along it."""
    lines = np.moveaxis(picks, number, -1).reshape(-1, picks.shape[number])
    for keys in axis.labellings:
        cells = [key.split("-") for key in keys]
        if len(cells) == axis.length and {len(cell) for cell in cells} == {picks.ndim}:
            for level in np.array(cells).T:
                if (level[lines] == level[lines[0]]).all():
                    return Axis(lines.shape[1], aliases=(Keys(level[lines[0]].tolist()),))
    return Axis(lines.shape[1])


def reordered(values: Any, orders: Sequence[Indices | None]) -> Any:
    """Reorder the last axes of an array or expression. An axis of length 1 stays as it is."""
    if all(order is None for order in orders):
        return values
    picks = np.arange(values.size).reshape(values.shape)
    for number, order in zip(range(picks.ndim)[::-1], orders[::-1], strict=False):
        if order is not None and picks.shape[number] > 1:
            picks = picks.take(order, axis=number)
    return _taken(values, picks)


def _taken(values: Any, picks: Indices) -> Any:
    if isinstance(values, cp.Expression):
        flat = cp.vec(values, order="C")[picks.ravel()]
        vars(flat)["_is_matched"] = True
        return cp.reshape(flat, picks.shape, order="C")
    return np.ravel(values)[picks]


def is_matched(expression: Any) -> bool:
    """Tell the indexing that put a flattened expression in order from indexing by the user."""
    return "_is_matched" in vars(expression)


def placed(values: Any, own: Axes, entries: Axes, what: str) -> tuple[Any, Axes]:
    """Return an array or expression so that it broadcasts to the entries by label, and its axes."""
    if len(own) > len(entries):  # A row or a column stands for a vector.
        long = tuple(axis for axis in own if axis.length > 1)
        if len(long) > len(entries):
            return values, own
        own = long
    usual = tuple(range(len(entries) - len(own), len(entries)))
    scores = [[overlap(axis, other) for other in entries] for axis in own]
    if not any(map(any, scores)):
        return values, own
    places = max(
        [usual, *itertools.permutations(range(len(entries)), len(own))],
        key=lambda places: sum(row[place] for row, place in zip(scores, places, strict=True)),
    )
    picks, axes = np.arange(values.size).reshape(shape_of(own)), [Axis(1)] * len(entries)
    for number, (axis, place) in enumerate(zip(own, places, strict=True)):
        require_right_axis(axis, entries[place], entries, what)
        order = order_of(axis, entries[place], what)
        picks = picks if order is None else picks.take(order, axis=number)
        axes[place] = picked(axis, order)
    picks = picks.transpose(np.argsort(places)).reshape(shape_of(tuple(axes)))
    is_moved = places != usual or (picks.ravel() != np.arange(picks.size)).any()
    return _taken(values, picks) if is_moved else values, tuple(axes)


def read_labelled(given: Any, shape: Shape, what: str) -> tuple[Any, Axes]:
    """Return numbers and their axes. A MultiIndex with a level for each axis is spread out."""
    values, axes = as_array(given, what, finite=None), axes_of_data(given)
    if len(axes) == 1 and (found := unstacked(given.index, shape)) is not None:
        return values[found[0]], found[1]
    return values, axes or tuple(map(Axis, values.shape))


def matched(given: Any, entries: Axes, what: str) -> Any:
    """Return pandas data as an array that meets the entries by label, and all else as it is."""
    if not axes_of_data(given):
        return given
    return placed(*read_labelled(given, shape_of(entries), what), entries, what)[0]


def orders_of(own: Axes, entries: Axes, what: str) -> list[Indices | None]:
    """Return `order_of` for each axis of something that can be reordered, but not transposed."""
    orders = []
    for axis, wanted in zip(own, entries, strict=True):
        require_right_axis(axis, wanted, entries, what)
        orders.append(order_of(axis, wanted, what))
        if orders[-1] is not None and axis.is_fixed:
            raise unordered(what, axis, wanted)
    return orders
