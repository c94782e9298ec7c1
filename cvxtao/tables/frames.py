"""A schedule or a mixture as a pandas DataFrame."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, spans
from cvxtao.base.labels import Axis, Naming
from cvxtao.errors import Error
from cvxtao.results.records import Summary
from cvxtao.tables.columns import SLOT, VALUE, axis_headings, wide_headings
from cvxtao.tables.slot_column import slot_column, spare_heading


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise Error("to_frame needs pandas. Install it, or use to_csv or schedule[x].") from error
    return pandas


def _index(axis: Axis) -> Any:
    labels = range(axis.length) if axis.labels is None else list(axis.labels)
    return _pandas().Index(labels, name=axis.name)


def _slot_index(summary: Summary) -> Any:
    return None if (names := summary.details.slot_names) is None else names.index


def _columns(naming: Naming) -> Any:
    if not any(axis.labels for axis in naming.axes):
        return _pandas().Index(wide_headings(naming))
    if len(naming.axes) == 1:
        return _index(naming.axes[0])
    return _pandas().MultiIndex.from_product(list(map(_index, naming.axes)))


def mixture_frame(naming: Naming, members: Array) -> Any:
    """Return one row a member, and one column an entry."""
    index = _pandas().RangeIndex(len(members), name="member")
    return _pandas().DataFrame(
        members.reshape(len(members), -1), index, _columns(naming), copy=True
    )


def wide_frame(summary: Summary, naming: Naming, slots: Array) -> Any:
    """Return one row a slot, and one column an entry."""
    return _frame(summary, _columns(naming), slots)


def whole_frame(summary: Summary) -> Any:
    """Return one row a slot, with the columns of a CSV file."""
    headings = [heading for naming in summary.details.namings for heading in wide_headings(naming)]
    return _frame(summary, headings, np.vstack(list(summary.slots.blocks())))


def _frame(summary: Summary, columns: Any, slots: Array) -> Any:
    pandas = _pandas()
    if (index := _slot_index(summary)) is None:
        index = pandas.RangeIndex(summary.window.start, summary.window.stop, name=SLOT)
    return pandas.DataFrame(slots.reshape(len(slots), -1), index, columns, copy=True)


def long_frame(summary: Summary, position: int) -> Any:
    """Return one row for each nonzero entry. ``attrs["slots"]`` keeps the first and last slot."""
    pandas, naming, window = _pandas(), summary.details.namings[position], summary.window
    span = spans(decision.average.size for decision in summary.decisions)[position]
    parts, slot, index = [], window.start, _slot_index(summary)
    for block in summary.slots.blocks():
        is_shown = block[:, span] != 0
        if index is not None:  # Nothing else would tell of a named slot of zeros.
            is_shown[:, 0] |= ~is_shown.any(axis=1)
        rows, entries = np.nonzero(is_shown)
        parts.append((slot + rows, entries, block[:, span][rows, entries]))
        slot += len(block)
    slots, entries, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    at = np.unravel_index(entries, naming.shape) if naming.axes else ()
    axes = zip(axis_headings(naming), naming.axes, at, strict=True)
    labels = {heading: _index(axis)[indices] for heading, axis, indices in axes}
    columns, (heading, names) = {SLOT: slots}, slot_column(summary)
    if index is not None:
        named = index.to_flat_index()[slots - window.start]
        if names is not None:
            return pandas.DataFrame({heading: named, **labels, VALUE: values})
        if spare := spare_heading(summary):  # They do not tell the slots apart, but are of use.
            columns[spare] = named
    frame = pandas.DataFrame({**columns, **labels, VALUE: values})
    frame.attrs["slots"] = [window[0], window[-1]]
    # pandas keeps attrs when rows are filtered out. This tells a reader that they were.
    frame.attrs["made"] = [window[0], window[-1], len(frame)]
    return frame
