"""The sentences that every kind of report shares."""

import re

import numpy as np

from cvxtao.base.text import percent, printable
from cvxtao.report.denoising import broken_rows, denoised
from cvxtao.results.records import NO_REFERENCE, PROVED_UNDER_RULES, TOOK_HALF, SlotNames, Summary

_STOPS = {
    "step_limit": "Not converged: stopped at the step limit",
    "time_limit": "Not converged: stopped at the time limit",
    "interrupted": "Interrupted",
    "completed": "Completed",
    "converged": "Converged",
}

#: A headline tells of so many invalid slots.
FAULTS_TOLD = 3


def number(value: float | None, digits: int = 7) -> str:
    """Show a number, or a dash for none."""
    return "-" if value is None or np.isnan(value) else f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str) -> str:
    """Put a count before a noun."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def slot_name(summary: Summary, slot: int) -> str:
    """Give a slot's number, and its own name if it has one."""
    if (names := summary.details.slot_names) is None:
        return f"{slot:,}"
    return f"{slot:,} ({printable(names[slot - summary.window.start], 40)})"


def slot_label(summary: Summary, slot: int) -> str:
    """Give a slot's own name, or else its number."""
    if (names := summary.details.slot_names) is None:
        return f"{slot:,}"
    name = re.sub(r"(\d:\d\d):00\b", r"\1", names[slot - summary.window.start])
    return printable(name.removesuffix(" 00:00") if _has_only_days(names) else name, 40)


def _has_only_days(names: SlotNames) -> bool:
    return all(name.endswith(b" 00:00:00") for name in names.encoded[:3].tolist())


def amount(value: float | None, digits: int = 5) -> str:
    """Show a number as a page does, with separators and no exponent for a large one."""
    if value is None or not 1000 <= abs(value) < 1e15:
        return number(value, digits)
    decimals = max(digits - len(str(int(abs(value)))), 0)
    return f"{value:,.{decimals}f}".rstrip("0" * bool(decimals)).removesuffix(".")


def like_the_gap(summary: Summary, part: float) -> str:
    """Show a part of the gap in percent wherever the gap is shown so."""
    relative = summary.details.relative_gap
    if not (relative and summary.gap):
        return number(part, 2 if part == summary.gap else 3)
    return "-" * (part < 0) + percent(abs(part * relative / summary.gap))


def is_proved(summary: Summary) -> bool:
    """Say whether no plan of its length is better."""
    return summary.details.engine_reason.startswith("proved")


def invalid_count(summary: Summary) -> int:
    """Count the slots that are not allowed."""
    return 0 if (validity := summary.details.validity) is None else validity.invalid.size


def gap_size(summary: Summary) -> str:
    """Show the size of the gap, in percent unless the optimum is zero."""
    relative = summary.details.relative_gap
    return number(abs(summary.gap or 0.0), 2) if relative is None else percent(abs(relative))


def verdict(summary: Summary) -> str:
    """Say how the call ended and how good the schedule is."""
    return " ".join(sentences(summary))


def sentences(summary: Summary, *, for_a_page: bool = False) -> list[str]:
    """Return the verdict in sentences, the one that matters most first.

    On a page they hold no code, and leave the breaches to a table.
    """
    return [text.replace("`", "") for text in _sentences(denoised(summary), for_a_page)]


def _sentences(summary: Summary, for_a_page: bool) -> list[str]:
    if summary.details.call == "evaluate":
        return [
            *_of_a_log(summary, for_a_page),
            *of_rules(summary),
            *of_levels(summary),
            *_past_the_optimum(summary),
            *caveats(summary),
        ]
    lead = f"This plan of {counted(summary.steps, 'slot')}"
    if summary.details.call != "plan":
        lead = f"{_STOPS[summary.status]} after {counted(summary.steps, 'step')}: the schedule"
    if summary.details.call == "solve" and summary.details.has_rules:
        stop = "Not converged" if summary.status == "step_limit" else _STOPS[summary.status]
        kind = "cycle" if summary.details.cyclic else "schedule"
        lead = f"{stop}: the {kind} of {counted(summary.steps, 'slot')}"
    if for_a_page and summary.details.call == "controller":
        kind = "backtest" if summary.details.is_backtest else "run"
        lead = f"This {kind} of {counted(len(summary.window), 'slot')}"
    keeping, rows = _keeping(summary), summary.details.rows
    if for_a_page and summary.violation > 0 and (broken := broken_rows(rows())).size:
        keeping = f" and breaks {printable(rows().label(int(broken[0]), in_words=True), 80)}"
        keeping += f", with {counted(broken.size - 1, 'other row')}" * (broken.size > 1)
    first = f"{lead} {_quality(summary)}{keeping}."
    is_ruled = summary.details.engine_reason == PROVED_UNDER_RULES
    is_best = (is_ruled or (for_a_page and is_proved(summary))) and summary.gap != 0
    proof = [f"No plan of this length {'that keeps the rules ' * is_ruled}is better."] * is_best
    return [
        first,
        *_breaches(summary, for_a_page),
        *proof,
        *of_rules(summary),
        *of_levels(summary),
        *_past_the_optimum(summary),
        *caveats(summary),
    ]


def _breaches(summary: Summary, for_a_page: bool) -> list[str]:
    if (validity := summary.details.validity) is None or not validity.faults:
        return []
    if for_a_page:
        return [f"It has {counted(invalid_count(summary), 'invalid slot')}."]
    slot, why = validity.faults[0]
    return [
        f"It has {counted(invalid_count(summary), 'invalid slot')}, which result.breaches lists. "
        f"Slot {slot_name(summary, slot)}: {printable(why, 400)}."
    ]


def is_bounded(summary: Summary) -> bool:
    """Say whether the gap is only an upper limit, since it is measured from a bound."""
    return summary.optimum is None and summary.gap is not None


def of_rules(summary: Summary) -> list[str]:
    """Say what the gap is measured from, where rules make that other than it seems."""
    details, notes = summary.details, _of_queues(summary)
    if details.waits is not None and summary.gap is None:
        notes += ["No schedule of these slots keeps the queues stable."] * (
            details.reference.startswith("nothing keeps")
        )
    elif details.has_rules and summary.optimum is None and details.reference != NO_REFERENCE:
        if abs(summary.bound) == np.inf and (summary.bound < 0) == details.maximizes:
            notes.append("No schedule of these slots keeps the rules and the constraints exactly.")
        elif details.best_known is None:
            notes.append("No plan is known that keeps the rules and the constraints.")
        elif details.best_known != summary.value:
            notes.append(f"The best plan that is known has the value {number(details.best_known)}.")
            beaten = (summary.value - details.best_known) * (-1 if details.maximizes else 1)
            if beaten > 0 and summary.status == "failed":
                notes.append(f"It beats this schedule by {like_the_gap(summary, beaten)}.")
    if details.has_open_levels:
        notes.append("The gap is that of the least entry. The higher ones may not be the best.")
    if details.has_added_rules and (summary.gap or 0) > 0:
        notes.append("The optimum ignores the call's rules, so the gap includes what they cost.")
    return notes


def growing(summary: Summary) -> list[tuple[str, float, float]]:
    """Return each queue's entry whose backlog grows, with its first and last value."""
    every = summary.details.waits
    return [
        (waits.naming.entry(entry), waits.first[entry], waits.last[entry])
        for waits in (every() if every else ())
        for entry in np.flatnonzero(waits.grows).tolist()
    ]


def _of_queues(summary: Summary) -> list[str]:
    if summary.details.waits is None:
        return []
    notes = []
    if found := growing(summary):
        name, first, last = max(found, key=lambda each: each[2] - each[1])
        others = f", and {counted(len(found) - 1, 'other')} too" * (len(found) > 1)
        notes.append(
            f"The backlog of {printable(name, 60)} grows, from {number(first, 4)} to "
            f"{number(last, 6)}{others}."
        )
    for waits in summary.details.waits()[:FAULTS_TOLD]:
        if not np.isnan(delays := waits.delay()).all():
            name, most = printable(waits.naming.name, 60), "up to " * (delays.size > 1)
            notes.append(f"The mean wait in {name} is {most}{number(np.nanmax(delays), 3)} slots.")
    if summary.gap is not None:
        notes.append(
            "The optimum allows any backlog, so the gap includes what a short delay costs."
        )
    return notes


def _quality(summary: Summary) -> str:
    if not np.isfinite(summary.value):
        return "has no finite value, as its average is outside an atom's domain"
    if summary.gap is None and not np.isfinite(summary.bound):
        return f"has the value {number(summary.value, 4)}"
    if summary.gap is None and summary.engine == "planner":
        return f"has the value {number(summary.value, 4)}"
    if summary.gap is None:
        return f"is {number(abs(summary.value - summary.bound), 2)} from the dual bound"
    return f"is {nearness(summary)}"


def nearness(summary: Summary) -> str:
    """Say how near to the optimum a value is. Under leximin that may be only half the story."""
    words = f"{gap_size(summary)} from the optimum" if summary.gap else "at the optimum"
    if summary.gap and is_bounded(summary):
        words = f"at most {words}" if summary.gap > 0 else f"{gap_size(summary)} past the bound"
    levels = summary.details.levels
    return words + " in its least entry only" * (
        levels is not None and bool(levels.is_off.any()) and bool(summary.details.is_gap_within)
    )


def _keeping(summary: Summary) -> str:
    if summary.violation > 0:
        within = " (within tolerance)" if summary.details.is_within else ""
        return f" and misses a constraint by {number(summary.violation, 2)}{within}"
    if growing(summary):
        return " and lets a backlog grow"
    kept = ["rule"] * (bool(summary.details.rules) and not invalid_count(summary))
    kept += ["constraint"] * summary.has_constraints
    return f" and keeps every {' and '.join(kept)}" if kept else ""


def _of_a_log(summary: Summary, for_a_page: bool) -> list[str]:
    details, slots = summary.details, counted(len(summary.window), "slot")
    quality = _quality(summary)
    if summary.gap and np.isfinite(summary.gap + details.gap_tolerance):
        allowed = number(details.gap_tolerance, 2)
        if details.relative_gap is not None and (for_a_page or not is_bounded(summary)):
            allowed = percent(abs(details.gap_tolerance * details.relative_gap / summary.gap))
        side = (
            "within"
            if details.is_gap_within
            else "perhaps over"
            if details.is_within is None
            else "over"
        )
        quality += f" ({side} the tolerance of {allowed})"
    elif summary.gap == 0 and not details.is_gap_within:
        quality = "cannot be shown to be within tolerance of the optimum"
    rows = details.rows()
    if (broken := broken_rows(rows)).size:
        worst = int(broken[0])
        name = printable(rows.label(worst, in_words=for_a_page), 80)
        breach = f"breaks {name} by {number(rows.violations[worst], 3)}"
        if broken.size > 1:
            breach += f" (the worst of {broken.size:,} broken rows)"
        finding = f"{breach} and {quality}"
    elif summary.violation > 0:
        finding = f"{quality} and keeps every constraint within tolerance"
    else:
        finding = quality + _keeping(summary)
    if details.validity is None or not (count := invalid_count(summary)):
        return [f"{summary.status.capitalize()}: the log of {slots} {finding}."]
    faults = () if for_a_page else details.validity.faults[:FAULTS_TOLD]
    rest = 0 if for_a_page else count - len(faults)
    return [
        f"Failed: {count:,} of {slots} {'is' if count == 1 else 'are'} invalid.",
        *(f"Slot {slot_name(summary, slot)}: {printable(why, 400)}." for slot, why in faults),
        *([f"result.invalid lists these and {rest:,} more."] if rest else []),
        f"With the invalid slots counted in, the log {finding}.",
    ]


def of_levels(summary: Summary) -> list[str]:
    """Say how the entries of a leximin objective stand, since the gap is only the least one's."""
    if (found := summary.details.levels) is None:
        return []
    if unknown := np.count_nonzero(np.isnan(found.levels)):
        return [
            f"The levels of {unknown:,} of {found.levels.size:,} entries were not found in time."
        ]
    if not (count := np.count_nonzero(found.is_off)):
        return ["Every entry is within tolerance of its leximin level."]
    first = int(found.order[0])
    return [
        f"Of {found.levels.size:,} entries, {count:,} {'is' if count == 1 else 'are'} off the "
        f"leximin level: {printable(found.label(first), 60)} has "
        f"{number(found.entries[first], 4)} against {number(found.levels[first], 4)}."
    ]


def _past_the_optimum(summary: Summary) -> list[str]:
    """A value that no allowed schedule can have is a symptom, and must not read as a success."""
    details = summary.details
    if (
        summary.gap is None
        or summary.gap >= 0
        or (details.is_within and summary.status != "failed")
    ):
        return []
    causes = ["invalid slots"] * bool(invalid_count(summary))
    is_missed = summary.violation > 0 and (not causes or broken_rows(details.rows()).size > 0)
    causes += ["missed constraints"] * is_missed
    causes += ["left a backlog unserved"] * (details.waits is not None and not causes)
    if not causes:
        return ["Its value is past the optimum, which no schedule can keep up on average."]
    return [f"Its value is past the optimum, which is no gain: it has {' and '.join(causes)}."]


def caveats(summary: Summary) -> list[str]:
    """Say what was not checked, and what was assumed."""
    details, notes = summary.details, []
    if details.validity is not None:
        notes += [details.validity.note] * bool(details.validity.note)
        notes += [
            f"In {counted(count, 'slot')}, {printable(name, 60)} was not checked, as its set "
            "cannot tell whether they are allowed."
            for name, count in details.validity.unchecked.items()
        ]
    if not details.is_exact:
        notes.append("An oracle is inexact, so a better schedule may exist.")
    elif details.call == "evaluate" and summary.gap is None and not np.isfinite(summary.bound):
        why = (
            "there is no reference"
            if details.reference.startswith("no ref")
            else "no optimum is known"
        )
        notes.append(f"The gap was not checked, as {why}.")
    if details.call == "controller" and summary.window.start:
        notes.append(f"This covers only the last {counted(len(summary.window), 'slot')}.")
    if details.is_in_hindsight and summary.gap is not None:
        notes.append(
            "The optimum is in hindsight, and takes the data to be independent of the actions."
        )
    if details.measured and summary.gap is not None:
        notes.append(
            f"A measurement changed a state in {counted(details.measured, 'slot')}. The optimum "
            "follows the states' rules, so the gap includes what those changes gained or cost."
        )
    if details.has_stand_in:
        notes.append("A size is zero, so the tolerance is a stand-in: pass atol for a firm one.")
    if details.loosened:
        notes.append(
            f"The constraints conflict by {details.loosened:.1e} of their size, which was taken "
            "for rounding, and they were loosened by that much."
        )
    return notes


def way_on(summary: Summary) -> str:
    """Say what to try after `solve` has stopped at a limit."""
    limit = "max_steps" if summary.status == "step_limit" else "time_limit"
    advice = f"Raise {limit}, or loosen rtol or atol."
    if summary.details.reference.endswith(TOOK_HALF):
        advice += " With reference=False the steps get all of the time."
    least, greatest = sorted((summary.value, summary.bound))
    if summary.optimum is None and least <= 0 <= greatest and np.isfinite(greatest - least):
        advice += " The optimum may be zero, and then only atol can be met without a reference."
    return advice
