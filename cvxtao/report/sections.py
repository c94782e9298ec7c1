"""The sections of a report on one result. Each takes a denoised summary, and may have no blocks."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cvxtao.base.text import printable
from cvxtao.report.blocks import Bar, Block, Document, Listing, Panels, Row, Section, Table
from cvxtao.report.denoising import broken_rows, denoised, gap_parts, regret_noise
from cvxtao.report.figures import figures, provenance, worst_rows
from cvxtao.report.paths import paths_of
from cvxtao.report.roster import roster_of
from cvxtao.report.timeline import timeline_of
from cvxtao.report.wording import (
    FAULTS_TOLD,
    counted,
    growing,
    invalid_count,
    number,
    sentences,
    slot_name,
)
from cvxtao.results.records import ScalarRows, Summary

ROWS = 50
_ENTRIES, _WORST_SLOTS = 40, 5

#: Ranking slots holds a few numbers for each.
MAX_RANKED, MAX_RANKED_NUMBERS = 2_000_000, 400_000_000

CAUSES = ("Poor actions", "A poor mix of good actions", "Constraints left slack or broken")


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


def constraints(summary: Summary) -> Section:
    """Each row as used against allowed, with its price."""
    rows, lines = summary.details.rows(), []
    (chosen, note), broken = worst_rows(rows, ROWS), broken_rows(rows)
    for row in chosen:
        (used, relation, allowed), is_broken = sides(rows, row), row in broken
        state = "kept"
        if rows.violations[row]:
            state = (
                f"{'broken' if is_broken else 'nearly: off'} by {number(rows.violations[row], 3)}"
            )
        elif abs(used - allowed) <= rows.noise[row]:
            state = "at the limit"
        top = max(used, allowed)
        has_bar = min(used, allowed) >= 0 and 0 < top < np.inf
        cells = (
            printable(rows.label(row), 200),
            number(used, 5),
            f"{relation} {number(allowed, 5)}",
            Bar(used / top, allowed / top) if has_bar else "",
            state,
            number(rows.multipliers[row], 4),
        )
        lines.append(Row(cells, "bad" if is_broken else "plain"))
    if not lines:
        return Section("Constraints", [])
    price = "A price is how much the optimum would improve for each unit that a limit is eased."
    if summary.optimum is None or summary.details.call in ("run", "controller"):
        price += " These are the algorithm's estimates."
    if np.isnan(rows.multipliers).all():
        has_rules = summary.details.has_rules
        price = "This bound has no prices." if has_rules else "Prices need a reference."
    table = Table(["constraint", "used", "allowed", "", "state", "price"], lines)
    return Section("Constraints", [table, f"{note} {price}".strip()])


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
    return Section("States", [Panels(["states"]), table, *rest])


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
    if parts is None or not any(parts):
        return Section(heading, [])
    top = max(map(abs, parts))
    rows = [
        Row([cause, number(part, 4), Bar(abs(part) / top)], "bad" if part < 0 else "plain")
        for cause, part in zip(CAUSES, parts, strict=True)
    ]
    rows.append(Row(["The gap, their sum", number(summary.gap, 4), ""]))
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
        Row([slot_name(summary, window[at]), number(regret[at], 4), Bar(regret[at] / regret.max())])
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


#: The sections of the page, in order.
PAGE = (
    invalid_slots,
    schedule,
    queues,
    states,
    constraints,
    levels,
    runs,
    gap_causes,
    computation,
    convergence,
)


def _tone(summary: Summary) -> str:
    if summary.status == "failed" or summary.details.is_within is False or invalid_count(summary):
        return "bad"
    if growing(summary):
        return "bad"
    is_kept_plan = summary.details.call == "plan" and summary.status == "completed"
    return "good" if is_kept_plan or summary.status in ("converged", "passed") else "plain"


def document_of(summary: Summary, sections: Sequence[Callable[[Summary], Section]]) -> Document:
    """Return the report with those of these sections that have something to show."""
    summary = denoised(summary)
    leading = [("objective", summary.details.objective), ("value", number(summary.value, 5))]
    if summary.optimum is not None:
        leading += [("optimum", number(summary.optimum, 5)), ("gap", number(summary.gap, 3))]
    elif summary.gap is not None:
        leading += [("bound", number(summary.bound, 5)), ("gap at most", number(summary.gap, 3))]
    return Document(
        title=printable(summary.details.title or "Gap report", 200),
        sentences=sentences(summary),
        tone=_tone(summary),
        figures=leading,
        sections=[made for section in sections if (made := section(summary)).blocks],
    )
