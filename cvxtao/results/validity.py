"""Puts the breaches of rules beside those of the sets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvxtao.base.deferred import Deferred
from cvxtao.results.records import Summary, Validity
from cvxtao.verdict.breaches import Breach, Breaches

#: So many invalid slots are told with what they break, and with so many breaches of one rule.
EXPLAINED, _OF_A_RULE = 100, 4


def with_breaches(
    validity: Validity | None, breaches: Sequence[Breaches], first: int = 0
) -> Validity | None:
    """Add the breaches of some slots, which count from ``first``."""
    if not breaches:
        return validity
    before = validity or Validity(np.zeros(0, np.int64), (), {}, Deferred(list))
    found = [replace(each, slots=each.slots + first) for each in breaches]
    invalid = np.unique(np.concatenate([before.invalid, *(each.slots for each in found)]))
    told = {slot: [why] for slot, why in before.faults}
    for each in found:
        early = np.flatnonzero(each.slots <= invalid[:EXPLAINED][-1])
        for slot in np.unique(each.slots[early]).tolist():
            own = early[each.slots[early] == slot][:_OF_A_RULE]
            told.setdefault(slot, []).extend(map(each.told, own))
    faults = tuple(
        (slot, "; ".join(dict.fromkeys(told[slot]))) for slot in sorted(told)[:EXPLAINED]
    )
    return replace(
        before, invalid=invalid, faults=faults, breaches=Deferred(lambda: before.breaches() + found)
    )


def breaches_of(summary: Summary) -> tuple[Breach, ...]:
    """List the breaches in the order of the slots, each slot by its own name if it has one."""
    validity, names, first = (
        summary.details.validity,
        summary.details.slot_names,
        summary.window.start,
    )
    every = [] if validity is None else validity.breaches()
    found = sorted((one for each in every for one in each.each()), key=lambda one: one.slot)
    if names is None or not found:
        return tuple(found)
    own = names.index if names.index is not None else (names.originals or (lambda: names))()
    known = {slot: own[slot - first] for slot in {one.slot for one in found}}
    return tuple(one._replace(slot=known[one.slot]) for one in found)
