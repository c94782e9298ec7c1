"""The sections of a report on one result. Each takes a denoised summary, and may have no blocks."""

import math

import numpy as np

from cvxtao.base.text import printable
from cvxtao.report.blocks import Bar, Block, Listing, Panels, Row, Section, Table
from cvxtao.report.denoising import broken_rows, gap_parts, regret_noise, zeroed
from cvxtao.report.figures import figures, provenance, worst_rows
from cvxtao.report.paths import paths_of
from cvxtao.report.roster import roster_of
from cvxtao.report.timeline import timeline_of
from cvxtao.report.wording import (
    FAULTS_TOLD,
    amount,
    counted,
    invalid_count,
    is_proved,
    like_the_gap,
    number,
    slot_label,
    slot_name,
)
from cvxtao.results.records import ScalarRows, Summary

ROWS = 50
_ENTRIES, _WORST_SLOTS = 40, 5

#: Ranking slots holds a few numbers for each.
MAX_RANKED, MAX_RANKED_NUMBERS = 2_000_000, 400_000_000

CAUSES = ("Poor actions", "A poor mix of good actions", "Constraints left slack or broken")
_PRICES = {
    "optimum": "These are the prices of the optimum{}.",
    "bound": "These are the prices of the bound{}, which relaxes the rules.",
    "mixture": "These are the prices of the best mixture that was found.",
    "algorithm": "These are the algorithm's last estimates.",
}


def invalid_slots(summary: Summary) -> Section:
    """The slots that are not allowed, and why, if the verdict cannot tell of them all."""
    blocks: list[Block] = []
    if (validity := summary.details.validity) is not None and validity.invalid.size > FAULTS_TOLD:
        faults, count = validity.faults[:ROWS], invalid_count(summary)
        rows = [Row([slot_name(summary, slot), printable(why, 400)]) for slot, why in faults]
        blocks.append(Table(["slot", "what it breaks"], rows, "words"))
        if count > len(rows):
            blocks.append(f"These are the first {len(rows)} of {count:,}. result.invalid has all.")
    return Section("Invalid slots", blocks)


def schedule(summary: Summary) -> Section:
    """Who does what in each slot, or a timeline."""
    return Section("Schedule", [roster_of(summary) or timeline_of(summary, _ENTRIES)])


def sides(rows: ScalarRows, row: int) -> tuple[float, str, float]:
    """Return what a row uses, its relation in words, and what it is allowed."""
    left, right = float(rows.left[row]), float(rows.right[row])
    if rows.constraints[rows.owner(row)].is_floor:
        return right, "exactly" if rows.equal[row] else "at least", left
    return left, "exactly" if rows.equal[row] else "at most", right


def shows_totals(summary: Summary) -> bool:
    """Say whether the slots are a span of real time, whose totals a reader knows."""
    return (
        summary.details.call in ("plan", "evaluate", "controller")
        or summary.details.course is not None
    )


def constraints(summary: Summary) -> Section:
    """Each row as used against allowed, in all and for a slot, with its price."""
    rows, lines, count = summary.details.rows(), [], len(summary.window)
    (chosen, note), broken = worst_rows(rows, ROWS), broken_rows(rows)
    has_totals = shows_totals(summary) and any(each.has_total for each in rows.constraints)
    for row in chosen:
        (used, relation, allowed), is_broken = sides(rows, row), row in broken
        slots = count if has_totals and rows.constraints[rows.owner(row)].has_total else 0
        state = "at the limit" if abs(used - allowed) <= rows.noise[row] else "kept"
        if rows.violations[row]:
            miss = amount(rows.violations[row] * (slots or 1), 3) + " in all" * bool(slots)
            state = f"{'broken' if is_broken else 'nearly: off'} by {miss}"
        top = max(used, allowed)
        has_bar = min(used, allowed) >= 0 and 0 < top < np.inf
        totals = (
            (amount(used * slots), f"{relation} {amount(allowed * slots)}") if slots else ("", "")
        )
        cells = (
            printable(rows.label(row), 200),
            *totals * has_totals,
            amount(used),
            f"{relation} {amount(allowed)}",
            Bar(used / top, allowed / top) if has_bar else "",
            state,
            number(rows.multipliers[row], 4),
        )
        lines.append(Row(cells, "bad" if is_broken else "plain"))
    if not lines:
        return Section("Constraints", [])
    source = _PRICES[summary.details.priced_by].format(
        " in hindsight" * summary.details.is_in_hindsight
    )
    price = f"A price is what it would gain to ease a limit by one unit. {source}"
    if np.isnan(rows.multipliers).all():
        has_rules = summary.details.has_rules
        price = "This bound has no prices." if has_rules else "Prices need a reference."
    means = (
        ["used in all", "allowed in all", "used a slot", "allowed a slot"]
        if has_totals
        else ["used", "allowed"]
    )
    table = Table(["constraint", *means, "", "state", "price"], lines)
    return Section("Constraints", [table, f"{note} {price}".strip()])


def terms(summary: Summary) -> Section:
    """The terms of the objective, such as each kind of penalty."""
    details, heading = summary.details, "What the value is made of"
    found = list(details.terms()) if details.terms else []
    if details.switching is not None and (cost := details.switching.cost):
        cost *= -1 if details.maximizes else 1
        found = [*(found or [("the objective", summary.value - cost)]), ("starts and stops", cost)]
    if not found:
        return Section(heading, [])
    top, count = max(abs(value) for _, value in found) or 1.0, len(summary.window)
    totals = [count] * (details.has_total and not details.rule_variables)
    rows = [
        Row(
            [
                printable(name, 200),
                *(amount(zeroed(value, 1e-9 * top) * n) for n in (*totals, 1)),
                Bar(abs(value) / top),
            ]
        )
        for name, value in found
    ]
    return Section(
        heading,
        [Table(["term", *["in all"] * len(totals), "a slot" if totals else "value", ""], rows)],
    )


def runs(summary: Summary) -> Section:
    """Each switch's starts, run lengths and cost."""
    if (found := summary.details.switching) is None:
        return Section("Runs", [])
    columns = found.starts, found.shortest, found.longest
    rows = [
        Row([printable(name, 200), *(f"{c[at]:,}" for c in columns), number(found.costs[at], 4)])
        for at, name in enumerate(found.names[:ROWS])
    ]
    heading = ["switch", "starts", "shortest on", "longest on", "cost a slot"]
    rest = [f"These are the first {ROWS} of {len(found.names):,}."] * (len(found.names) > ROWS)
    return Section("Runs", [Table(heading, rows), *rest])


def states(summary: Summary) -> Section:
    """Where each state starts, ranges and ends."""
    names, paths = paths_of(summary, ROWS)
    if not names:
        return Section("States", [])
    columns = paths[0], paths.min(axis=0), paths[:-1].mean(axis=0), paths.max(axis=0), paths[-1]
    rows = [
        Row([printable(name, 200), *(number(column[at], 5) for column in columns)])
        for at, name in enumerate(names)
    ]
    count = sum(math.prod(naming.shape) for naming in summary.details.states)
    rest = [f"These are {len(names)} of {count:,}."] * (count > len(names))
    table = Table(["state", "start", "least", "mean", "greatest", "end"], rows)
    plot = [Panels(["states"])] * (summary.details.course is None)
    return Section("States", [*plot, table, *rest])


def queues(summary: Summary) -> Section:
    """The backlog and the delay of each entry of each queue, the longest waits first."""
    if (every := summary.details.waits) is None:
        return Section("Queues", [])
    lines = []
    for waits in every():
        columns = waits.mean, waits.last, waits.delay(), waits.delay(0.95), waits.delay(1.0)
        for entry, values in enumerate(zip(*columns, strict=True)):
            cells = [printable(waits.naming.entry(entry), 200), *(number(v, 4) for v in values)]
            lines.append(
                (np.nan_to_num(values[2]), Row(cells, "bad" if waits.grows[entry] else "plain"))
            )
    rows = [row for _, row in sorted(lines, key=lambda line: -line[0])[:ROWS]]
    heading = ["queue", "mean backlog", "left", "mean wait", "95% wait at most", "longest wait"]
    rest = f" These are the {ROWS} of {len(lines):,} with the longest." * (len(lines) > ROWS)
    return Section(
        "Queues", [Table(heading, rows), f"Waits are in slots, first in first out.{rest}"]
    )


def levels(summary: Summary) -> Section:
    """Each entry of a leximin objective beside its level."""
    if (found := summary.details.levels) is None:
        return Section("Leximin levels", [])
    rows, is_off = [], found.is_off
    for at in found.order[:ROWS].tolist():
        cells = [
            printable(found.label(at), 200),
            *(number(v[at], 5) for v in (found.entries, found.levels)),
        ]
        rows.append(Row(cells, "bad" if is_off[at] else "plain"))
    rest = [f"These are the first {ROWS} of {is_off.size:,}."] * (is_off.size > ROWS)
    return Section("Leximin levels", [Table(["entry", "value", "level"], rows), *rest])


def gap_causes(summary: Summary) -> Section:
    """The three parts of the gap, and the slots that add most to the first."""
    heading, parts = "Where the gap comes from", gap_parts(summary)
    if parts is None or not any(parts) or is_proved(summary):
        return Section(heading, [])
    top = max(map(abs, parts))
    rows = [
        Row(
            [cause, like_the_gap(summary, part), Bar(abs(part) / top)],
            "bad" if part < 0 else "plain",
        )
        for cause, part in zip(CAUSES, parts, strict=True)
    ]
    rows.append(Row(["The gap, their sum", like_the_gap(summary, summary.gap or 0.0), ""]))
    words = "An action is poor if another on offer costs less at the optimal prices."
    if summary.details.switching is not None and summary.details.switching.cost:
        words += " The cost of switching counts as a poor mix."
    if min(parts) < 0:
        words += " A negative part is no gain: it comes of what is not allowed, or of chance."
    table = Table(["cause", "part of the gap", ""], rows)
    return Section(heading, [table, words, *_worst_slots(summary)])


def _worst_slots(summary: Summary) -> list[Block]:
    window, size = summary.window, sum(decision.average.size for decision in summary.decisions)
    if len(window) > MAX_RANKED or len(window) * size > MAX_RANKED_NUMBERS:
        return ["The schedule is too long to rank its slots here. result.regret has each one."]
    assert summary.details.regret is not None
    regret = summary.details.regret.each()
    poor = np.flatnonzero(regret > max(regret_noise(summary), 1e-6 * regret.max()))
    if not poor.size:
        return ["No slot has a poor action."]
    # Regrets that differ only by the error of the prices are ties, and go in the order of time.
    shares = np.round(regret[poor] / regret.max(), 5)
    rows = [
        Row(
            [slot_label(summary, window[at]), number(regret[at], 4), Bar(regret[at] / regret.max())]
        )
        for at in poor[np.argsort(-shares, kind="stable")[:_WORST_SLOTS]].tolist()
    ]
    return [
        f"There is a poor action in {poor.size:,} of {counted(len(window), 'slot')}. "
        "Regret is how much more it costs than the best on offer.",
        Table(["worst slots", "regret", ""], rows),
    ]


def computation(summary: Summary) -> Section:
    """Every figure of the text report, with timings and versions."""
    return Section("Figures", [Listing(figures(summary) + provenance(summary))])


def convergence(summary: Summary) -> Section:
    """The plots against steps, where something iterated."""
    names = ["gap", *["violation"] * summary.has_constraints, "closing", "multipliers"]
    names = names if summary.details.is_exact else names[1:]  # There is no bound to be near.
    has_iterated = summary.engine not in ("planner", "none")
    return Section("Convergence", [Panels(names)] * has_iterated)
