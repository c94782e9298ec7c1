"""The breaches of a schedule, by slot, person, rule and amount."""

import re
from collections import Counter

import numpy as np

from cvxtao.base.labels import entry_labels
from cvxtao.base.printing import without_data
from cvxtao.base.text import printable
from cvxtao.report.blocks import Block, Row, Section, Table
from cvxtao.report.wording import amount, slot_label
from cvxtao.results.records import Summary
from cvxtao.verdict.breaches import TOO_FEW, TOO_MANY, Breaches

_ROWS, _NAMED = 200, 3
# Measuring how far a slot is from its set takes a search. More slots than these are only described.
_MOST_MEASURED = 20_000
_RUNS = {
    "min_on": "at least {} on in a row",
    "min_off": "at least {} off in a row",
    "max_on": "at most {} on in a row",
    "max_off": "at most {} off in a row",
    "max_starts": "at most {} starts",
}


def breaches(summary: Summary) -> Section:
    """The first breaches in the order of time, and how many each rule has."""
    validity = summary.details.validity
    if validity is None or not validity.invalid.size:
        return Section("Breaches", [])
    if validity.invalid.size > _MOST_MEASURED:
        rows = [
            Row([slot_label(summary, s), printable(why.replace("`", ""), 400)])
            for s, why in validity.faults
        ]
        note = f"These are the first {len(rows)} of {validity.invalid.size:,} invalid slots."
        return Section("Breaches", [Table(["slot", "what it breaks"], rows, "words"), note])
    every, faults, totals = validity.breaches(), dict(validity.faults), Counter[str]()
    firsts = []
    for number, each in enumerate(every):
        totals[_tallied(each)] += each.slots.size
        early = np.argsort(each.slots, kind="stable")[:_ROWS].tolist()
        firsts += [(int(each.slots[at]), number, at) for at in early]
    rows = []
    for slot, number, at in sorted(firsts)[:_ROWS]:
        who, rule = _who_and_what(every[number], at, faults.get(slot, ""))
        size = amount(every[number].amounts[at], 4)
        rows.append(
            Row([slot_label(summary, slot), printable(who, 80), printable(rule, 200), size])
        )
    blocks: list[Block] = [Table(["slot", "who", "rule", "by how much"], rows, "words")]
    if totals.total() > 10:
        lines = [
            Row([printable(rule, 200), f"{count:,}"]) for rule, count in totals.most_common(50)
        ]
        blocks.insert(0, Table(["rule", "breaches"], lines, "words"))
    if totals.total() > _ROWS:
        blocks.append(f"These are the first {_ROWS} of {totals.total():,} breaches.")
    return Section("Breaches", blocks)


def _tallied(each: Breaches) -> str:
    """Name a rule where no column says who broke it."""
    if (rule := _rule(each)) not in (TOO_MANY, TOO_FEW):
        return rule
    entries = np.unique(each.entries).tolist()
    names = [", ".join(entry_labels(each.axes, entry)) for entry in entries[:_NAMED]]
    return f"{' or '.join(names + ['another'] * (len(entries) > _NAMED))} {rule}"


def _rule(each: Breaches) -> str:
    if limit := re.fullmatch(r"Runs\(.*?(\w+)=([\d.e+]+)\)", each.rule):
        return _RUNS.get(limit[1], each.rule).format(limit[2])
    if each.why.endswith("is neither 0 nor 1"):
        return "must be either on or off"
    if count := [words for words in (TOO_MANY, TOO_FEW) if each.why.endswith(words)]:
        return count[0]
    return (
        "what one slot allows" if each.rule.startswith("the set of ") else without_data(each.rule)
    )


def _who_and_what(each: Breaches, at: int, fault: str) -> tuple[str, str]:
    """A set's own words for a fault say who it is about, and which limit it is."""
    who = ", ".join(entry_labels(each.axes, int(each.entries[at])))
    name = each.rule.removeprefix("the set of ")
    if name == each.rule or not (
        said := re.search(rf"(?:^|; ){re.escape(name)}(?:\[(.*?)\])? ([^;]*)", fault)
    ):
        return who, _rule(each)
    named = ", ".join(part for part in (said[1] or "").split(", ") if part != ":")
    return (who or named, said[2]) if who in ("", named) else (who, _rule(each))
