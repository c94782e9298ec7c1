"""The ways in which a table's headings can name a decision."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cvxtao import sets
from cvxtao.base.labels import Naming
from cvxtao.sets.assignment import Assignment
from cvxtao.sets.base import DecisionSet, entries_of, is_binary, is_chance, is_varying, listing_of
from cvxtao.sets.entrywise import Grid
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import alternatives
from cvxtao.sets.selection import OneHot
from cvxtao.tables.cells import is_whole
from cvxtao.tables.columns import (
    DECISION,
    SLOT,
    VALUE,
    axis_headings,
    entry_heading,
    wide_headings,
)
from cvxtao.tables.dialect import Recogniser
from cvxtao.tables.instants import UNITS
from cvxtao.tables.matching import MISSING, Lookup, folded
from cvxtao.tables.table import Table

_TIMES = {SLOT, "t", "step", "round", *UNITS}
_IDENTIFIERS = {"id", "no", "nr", "number", "code", "key", "ref"}


@dataclass(frozen=True)
class Target:
    """A decision that a table is to hold."""

    naming: Naming
    members: DecisionSet

    @property
    def is_zero_one(self) -> bool:
        """Whether every entry of every action is 0 or 1."""
        return all(map(_is_zero_one, alternatives(self.members)))

    @property
    def widest(self) -> DecisionSet | None:
        """A set that holds every slot's actions and has no signals, if one is at hand."""
        members = self.members
        if isinstance(members, OneHot):
            return OneHot(members.shape)
        return None if is_varying(members) or is_chance(members) else members

    @property
    def choice_axes(self) -> list[int]:
        """The axes whose labels a cell may hold, in the place of a run of zeros and a one."""
        parts = alternatives(self.members)
        if all(isinstance(part, OneHot) for part in parts):
            return [len(self.naming.axes) - 1]
        return [1, 0] if all(isinstance(part, Assignment) for part in parts) else []


def _is_zero_one(members: DecisionSet) -> bool:
    if isinstance(members, Points):
        return is_binary(members.points)
    if entries_of(members) is not None:
        return True
    if isinstance(members, Grid):
        return is_binary(listing_of(members).members) and listing_of(members).members.size > 0
    return isinstance(members, sets.SpanningTrees)  # Last, as naming it imports NetworkX.


@dataclass(frozen=True)
class Scheme:
    """A full set of headings: one for each entry, or for each line of entries along `axis`."""

    headings: list[str]
    axis: int | None = None
    is_bare: bool = False


def names_a_time(heading: str) -> bool:
    """Say whether a heading is a usual one for the column that names the slots."""
    return folded(heading) in _TIMES


def schemes_of(target: Target, is_alone: bool) -> list[Scheme]:
    """List the schemes of a wide table, the one that we write first."""
    naming, name = target.naming, target.naming.name
    found = [Scheme(wide_headings(naming))]
    if any(axis.labels for axis in naming.axes):
        found.append(Scheme(wide_headings(naming, by_label=not naming.is_labelled)))
    if is_alone and len(naming.axes) == 1:
        found.append(Scheme(naming.axes[0].texts, is_bare=True))
    elif is_alone and naming.axes:
        found.append(Scheme(wide_headings(replace(naming, name=""), by_label=True)))
    for axis in target.choice_axes:
        if len(naming.axes) == 1:
            others = [naming.axes[0].name, *axis_headings(naming) * is_alone]
            found += [Scheme([text], axis) for text in dict.fromkeys([name, *others]) if text]
            continue
        parts = [[":"] if n == axis else each.texts for n, each in enumerate(naming.axes)]
        found.append(Scheme([entry_heading(name, at) for at in itertools.product(*parts)], axis))
        if len(naming.axes) == 2 and is_alone:
            found.append(Scheme(naming.axes[1 - axis].texts, axis, is_bare=True))
    if naming.axes and len(found[0].headings) == 1 and not target.choice_axes:
        found.append(Scheme([name]))
    return found


def recogniser_of(targets: Sequence[Target]) -> Recogniser:
    """Return what tells a file's header from its title and its slots."""
    words = [*_TIMES, DECISION, VALUE]
    for target in targets:
        words += axis_headings(target.naming)
        words += [text for scheme in schemes_of(target, False) for text in scheme.headings]
    texts = [text for t in targets for axis in t.naming.axes if axis.labels for text in axis.texts]
    headings, labels = Lookup(words, True), Lookup(texts, True)

    def recognise(cells: list[str]) -> tuple[int, int]:
        others = [cell for cell in set(cells) if labels.find(cell) == MISSING]
        return sum(headings.find(cell) != MISSING for cell in others), len(set(cells)) - len(others)

    return recognise


def is_an_identifier(table: Table, column: int) -> bool:
    """Say whether a column numbers its rows, or something else, as an export's keys do."""
    cells, words = table.sample(column), re.split(r"[\W_]+", folded(table.headings[column]))
    is_named = bool(_IDENTIFIERS.intersection(words)) or table.headings[column].endswith(
        ("Id", "ID")
    )
    return all(map(is_whole, cells)) and (is_named or len(set(cells)) == len(cells) > 3)
