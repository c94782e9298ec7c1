"""The report on a mixture or an optimum: the chances, the quotas, the members and a draw."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.labels import Naming, entry_labels
from cvxtao.base.printing import without_data
from cvxtao.base.text import percent, printable
from cvxtao.reference.optimum import NEARLY_CLOSED
from cvxtao.report.blocks import Bar, Block, Cell, Document, Row, Section, Table
from cvxtao.report.figures import worst_rows
from cvxtao.report.sections import ROWS, sides
from cvxtao.report.wording import amount, counted, number
from cvxtao.results.lottery import Lottery, drawn, thresholds, ticket_of

# The most entries with a row, and the most names in the table of members: about a megabyte.
_ENTRIES, _NAMES = 3000, 60_000


def lottery_document(lottery: Lottery) -> Document:
    """Return the document, in which a member of a lone vector of zeros and ones is a panel."""
    sections = [_chances, _quotas, _constraints, _members]
    sections.insert(len(sections) if lottery.seed is None else 0, _draw)
    optimum, figures, count = lottery.optimum, [], lottery.weights.size
    sentences = [f"A lottery over {counted(count, _noun(lottery))}{_range(lottery)}."] * bool(count)
    is_open = optimum is not None and not optimum.accuracy <= NEARLY_CLOSED
    if optimum is not None:
        figures = [("objective", without_data(optimum.objective)), ("value", amount(optimum.value))]
        figures.append(("bound", amount(optimum.bound)))
        accuracy = max(optimum.accuracy, 1e-15)
        proof = f"It is proved to be the best, to within {accuracy:.0e} of its value."
        proof = proof if count else f"The optimum is {amount(optimum.value)}. {proof}"
        sentences.append(
            "The optimum is not known. It is no better than the bound." if is_open else proof
        )
    return Document(
        title=printable(lottery.title or ("Lottery" if count else "Optimum"), 200),
        sentences=sentences,
        tone="plain" if optimum is None else "doubtful" if is_open else "good",
        figures=figures,
        sections=[made for section in sections if (made := section(lottery)).blocks],
    )


def _are_chances(lottery: Lottery) -> bool:
    return bool(lottery.members) and all(np.isin(table, (0, 1)).all() for table in lottery.members)


def _noun(lottery: Lottery) -> str:
    is_a_vector = [len(naming.shape) for naming in lottery.namings] == [1]
    return (
        "panel"
        if is_a_vector and _are_chances(lottery) and lottery.members[0].sum(axis=1).max() > 1
        else "action"
    )


def _range(lottery: Lottery) -> str:
    if not _are_chances(lottery):
        return ""
    least, most = (_chance(pick(np.concatenate(lottery.averages))) for pick in (np.min, np.max))
    return (
        f", in which every chance is {least}"
        if least == most
        else f", with chances from {least} to {most}"
    )


def _chance(share: float) -> str:
    return percent(round(float(share), 9))


def _name(naming: Naming, entry: int, *, is_alone: bool) -> str:
    is_named = is_alone and any(axis.labels for axis in naming.axes)
    return printable(
        " / ".join(entry_labels(naming.axes, entry)) if is_named else naming.entry(entry), 60
    )


def _listed(lottery: Lottery, member: int) -> list[str]:
    return [
        _name(naming, entry, is_alone=len(lottery.namings) == 1)
        + f": {number(value, 6)}" * (value != 1)
        for naming, table in zip(lottery.namings, lottery.members, strict=True)
        for entry in np.flatnonzero(table[member]).tolist()
        for value in [float(table[member, entry])]
    ]


def _chances(lottery: Lottery) -> Section:
    are_chances, rows = _are_chances(lottery), list[Row]()
    for naming, average in zip(lottery.namings, lottery.averages, strict=False):
        top = float(np.abs(average).max()) or 1.0
        for entry, value in enumerate(average[: _ENTRIES - len(rows)].tolist()):
            shown = _chance(value) if are_chances else amount(value * (abs(value) > 1e-9 * top))
            rows.append(
                Row(
                    [
                        _name(naming, entry, is_alone=len(lottery.namings) == 1),
                        shown,
                        Bar(abs(value) / top),
                    ]
                )
            )
    total = sum(average.size for average in lottery.averages)
    blocks: list[Block] = [
        Table(["who" if are_chances else "entry", "chance" if are_chances else "average", ""], rows)
    ]
    blocks += [f"These are the first {len(rows):,} of {total:,}."] * (total > len(rows))
    return Section("Chances" if are_chances else "Averages", blocks if rows else [])


def _quotas(lottery: Lottery) -> Section:
    rows = []
    for quotas, table in zip(lottery.quotas, lottery.members, strict=True):
        if quotas is None:
            continue
        counts = quotas.matrix @ table.T
        for name, own, least, most in list(
            zip(quotas.names, counts, quotas.least, quotas.most, strict=True)
        )[:500]:
            slack = 1e-6 * max(1.0, float(np.abs(own).max()))
            is_kept = least - slack <= own.min() and own.max() <= most + slack
            cells = [printable(name, 80), _between(least, most), _between(own.min(), own.max())]
            rows.append(
                Row([*cells, amount(own @ lottery.weights, 4)], "plain" if is_kept else "bad")
            )
    heading = ["quota", "allowed", f"in the {_noun(lottery)}s", "expected"]
    return Section("Quotas", [Table(heading, rows)] if rows else [])


def _between(least: float, most: float) -> str:
    if np.isinf(least) or np.isinf(most):
        return f"at most {amount(most)}" if np.isinf(least) else f"at least {amount(least)}"
    return " to ".join(dict.fromkeys((amount(least), amount(most))))


def _constraints(lottery: Lottery) -> Section:
    if lottery.optimum is None or (rows := lottery.optimum.rows) is None or not rows.order.size:
        return Section("Constraints", [])
    (chosen, note), lines = worst_rows(rows, ROWS), []
    noise = 1e-7 * np.nan_to_num(np.abs(rows.multipliers)).max()
    for row in chosen:
        (used, relation, allowed), price = sides(rows, row), rows.multipliers[row]
        cells = [printable(rows.label(row), 200), amount(used), f"{relation} {amount(allowed)}"]
        lines.append(Row([*cells, number(0.0 if abs(price) <= noise else price, 4)]))
    source = "bound" if lottery.optimum.method == "search" else "optimum"
    note += f" A price is what it would gain to ease a limit by one unit. These are the {source}'s."
    return Section(
        "Constraints", [Table(["constraint", "used", "allowed", "price"], lines), note.strip()]
    )


def _members(lottery: Lottery) -> Section:
    ends, rows, names, noun = np.r_[0, thresholds(lottery.weights)], [], 0, _noun(lottery)
    for member, weight in enumerate(lottery.weights[:_ENTRIES].tolist()):
        if (
            names := names + sum(map(len, listed := _listed(lottery, member))) // 10 + len(listed)
        ) > _NAMES:
            break
        tickets = f"{ends[member]:.6f} to {ends[member + 1]:.6f}"
        rows.append(Row([f"{member:,}", percent(weight), tickets, ", ".join(listed) or "-"]))
    blocks: list[Block] = [
        Table([noun, "odds", "tickets", "members" if noun == "panel" else "entries"], rows, "words")
    ]
    if len(rows) < lottery.weights.size:
        blocks.append(
            f"These are the first {len(rows):,} of {lottery.weights.size:,}. JSON has all."
        )
    return Section(f"The {noun}s and their odds", blocks if lottery.weights.size else [])


def _draw(lottery: Lottery) -> Section:
    if not lottery.weights.size:
        return Section("The draw", [])
    seed, noun = lottery.seed or 0, _noun(lottery)
    member = drawn(lottery.weights, seed)
    listed: Cell = tuple(_listed(lottery, member)[:_ENTRIES])
    table = Table(
        ["seed", "ticket", noun, "members" if noun == "panel" else "entries"],
        [Row([str(seed), f"{ticket_of(seed):.6f}", f"{member:,}", listed])],
        "words",
    )
    how = (
        "The ticket is the first random number that NumPy's PCG64 generator gives for the seed. It "
        f"draws the {noun} whose tickets include it."
    )
    if lottery.seed is None:
        return Section("How a seed draws", [table, f"This is only an example. {how}"])
    return Section("The draw", [table, how])


def lottery_data(lottery: Lottery) -> dict[str, Any]:
    """Return the keys of a JSON report."""
    names, optimum = [naming.name for naming in lottery.namings], lottery.optimum
    shapes = [naming.shape for naming in lottery.namings]

    def by_name(tables: list[Array]) -> dict[str, Array]:
        return {
            n: t.reshape(t.shape[:-1] + s) for n, s, t in zip(names, shapes, tables, strict=False)
        }

    return {
        "call": "mixture" if optimum is None else "reference",
        "title": lottery.title,
        "verdict": " ".join(lottery_document(lottery).sentences),
        **{
            key: getattr(optimum, key, None)
            for key in ("objective", "value", "bound", "accuracy", "method")
        },
        "labels": {
            n.name: [a.texts if a.labels else None for a in n.axes] for n in lottery.namings
        },
        "average": by_name(lottery.averages),
        "weights": lottery.weights,
        "members": by_name(lottery.members),
        "seed": lottery.seed,
        "drawn": None if lottery.seed is None else drawn(lottery.weights, lottery.seed),
    }
