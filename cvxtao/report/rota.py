"""A rota as a table of people and dates, and each person's load."""

import contextlib
import datetime

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.base.text import abbreviated, printable
from cvxtao.report.blocks import Bar, Block, Cell, Mark, Row, Section, Table
from cvxtao.report.roster import roster_of
from cvxtao.report.timeline import timeline_of
from cvxtao.report.wording import amount, counted, slot_label
from cvxtao.results.loads import Loads
from cvxtao.results.records import Summary

#: A grid has at most so many people, slots and cells, which keeps a page small.
_PEOPLE, _SLOTS, _CELLS = 500, 400, 30_000
_ROLES, _SPELLS, _COLOURS, _STRIPS = 8, 3, 6, 40
_WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"


def _by_person(summary: Summary, loads: Loads, slots: Array) -> Array:
    shape = summary.details.namings[0].shape
    table = np.moveaxis(slots.reshape(len(slots), *shape), 1 + loads.axis, 1)
    return table.reshape(len(slots), shape[loads.axis], -1)


def _names(summary: Summary, loads: Loads) -> tuple[list[str], list[str]]:
    """Return those of the people and of the roles. A vector has one role, without a name."""
    axes = summary.details.namings[0].axes
    roles = axes[1 - loads.axis].texts if len(axes) > 1 else [""]
    return [printable(t, 40) for t in axes[loads.axis].texts], [printable(t, 30) for t in roles]


def table(summary: Summary) -> Section:
    """Who does what. With one name for each role, the slots go down, and else across."""
    assert summary.details.loads is not None
    loads, window = summary.details.loads(), summary.window
    people, roles = _names(summary, loads)
    count = min(len(window), _SLOTS, _CELLS // min(len(people), _PEOPLE))
    blocks, taken = [], 0
    for block in summary.slots.blocks():
        blocks.append(block[: count - taken])
        if (taken := taken + len(blocks[-1])) == count:
            break
    slots = _by_person(summary, loads, np.vstack(blocks))
    is_sparse = np.count_nonzero(slots, axis=1).max() <= 1 and len(people) > 4 * len(roles)
    if is_sparse and (roster := roster_of(summary)) is not None:
        return Section("The rota", [roster])
    validity, short = summary.details.validity, abbreviated(roles)
    invalid = set() if validity is None else set(validity.invalid.tolist())
    heading = [
        "",
        *(
            _with_weekday(slot_label(summary, slot)) + " !" * (slot in invalid)
            for slot in window[:count]
        ),
    ]
    rows = [
        Row(
            [
                name,
                *(
                    _mark(own, short, away)
                    for own, away in zip(slots[:, at], loads.away[:count, at], strict=True)
                ),
            ]
        )
        for at, name in enumerate(people[:_PEOPLE])
    ]
    notes = [
        f"{own} is {role}." for own, role in zip(short, roles, strict=True) if role not in (own, "")
    ]
    notes += ["A grey cell is an absence."] * bool(loads.away[:count].any())
    notes += ["A slot with ! is invalid."] * bool(invalid)
    notes += [f"These are the first {_PEOPLE} of {len(people):,} rows."] * (len(people) > _PEOPLE)
    notes += [f"These are the first {count} of {len(window):,} slots."] * (count < len(window))
    shown: list[Block] = [Table(heading, rows, "grid"), " ".join(notes)]
    if count < len(window) and len(people) * len(roles) <= _STRIPS:
        shown.append(timeline_of(summary, _STRIPS))
    return Section("The rota", shown)


def _with_weekday(label: str) -> str:
    with contextlib.suppress(ValueError):
        if (day := datetime.date.fromisoformat(label)).isoformat() == label:
            return f"{_WEEKDAYS[day.weekday()]} {label}"
    return label


def _mark(values: Array, short: list[str], is_away: bool) -> Cell:
    taken = np.flatnonzero(values).tolist()
    text = " ".join(short[r] + ("" if values[r] == 1 else f" {values[r]:.3g}") for r in taken)
    return Mark(text, "away") if is_away else Mark(text, taken[0] % _COLOURS) if taken else ""


def loads_against_shares(summary: Summary) -> Section:
    """Each person's slots by role, their load against their share, and their absences."""
    assert summary.details.loads is not None
    loads, count = summary.details.loads(), len(summary.window)
    people, roles = _names(summary, loads)
    counts = _by_person(summary, loads, summary.decisions[0].average.reshape(1, -1))[0] * count
    carried = counts.round(6) @ loads.weights
    shares = loads.shares * carried.sum()
    top, is_split = max(carried.max(), shares.max()) or 1.0, 1 < len(roles) <= _ROLES
    has_away = bool(loads.away.any())
    rows = []
    for at, name in enumerate(people[:_PEOPLE]):
        over = round(float(carried[at] - shares[at]), 1) + 0.0
        cells: list[Cell] = [name, *(amount(own, 6) for own in counts[at].round(6) if is_split)]
        cells += [
            amount(carried[at], 6),
            amount(round(shares[at], 1), 6),
            f"{over:+,g}" if over else "0",
        ]
        cells += [Bar(max(carried[at], 0) / top, max(shares[at], 0) / top)]
        rows.append(Row(cells + [_spells(summary, loads.away[:, at])] * has_away))
    heading = ["", *roles * is_split, "load", "share", "over", "", *["away"] * has_away]
    heading[0] = summary.details.namings[0].axes[loads.axis].name or "who"
    weights = ", ".join(
        f"{role or 'a slot'} {own:.3g}"
        for role, own in zip(roles[:12], loads.weights, strict=False)
    )
    note = "A load is the number of slots taken. The total is shared by the slots of presence."
    if loads.is_stated:
        note = f"The objective weighs a load as {weights}, and gives each share of the total."
    return Section(
        "Load against share", [Table(heading, rows), f"{note} The mark on a bar is the share."]
    )


def _spells(summary: Summary, away: Mask) -> str:
    ends = np.flatnonzero(np.diff(away, prepend=False, append=False)).reshape(-1, 2)
    named = [
        " to ".join(
            dict.fromkeys(slot_label(summary, summary.window[at]) for at in (first, stop - 1))
        )
        for first, stop in ends[:_SPELLS].tolist()
    ]
    if len(ends) > _SPELLS:
        return f"{counted(int(away.sum()), 'slot')} in {len(ends):,} spells"
    return "; ".join(named)
