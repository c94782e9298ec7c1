"""A mixture as plain text."""

from collections.abc import Sequence

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.labels import Naming, entry_labels
from cvxtao.base.text import printable
from cvxtao.report.wording import counted, number

_WIDTH, _MEMBERS = 100, 12


def mixture_as_text(namings: Sequence[Naming], tables: Sequence[Array], weights: Array) -> str:
    """List the heaviest members, each by its row and with its nonzero entries."""
    lines = [f"A mixture of {counted(weights.size, 'action')}:", "  member  weight  action"]
    order = np.argsort(-weights.round(9), kind="stable")
    for row in order[:_MEMBERS]:
        start = f"  {row:>6}  {number(weights[row], 4 if weights[row] >= 0.1 else 3):>6}  "
        room = max((_WIDTH - len(start)) // len(namings) - 2, 20)
        pairs = zip(namings, tables, strict=True)
        shown = [
            _action(naming, table[row].ravel(), room, len(namings) > 1) for naming, table in pairs
        ]
        lines.append(start + "; ".join(shown))
    if (rest := order[_MEMBERS:]).size:
        lines.append(
            f"  The other {rest.size:,} have a weight of {number(weights[rest].sum(), 3)}."
        )
    return "\n".join(lines)


def _action(naming: Naming, member: Array, room: int, is_named: bool) -> str:
    name, entries = printable(naming.name, 30), np.flatnonzero(member)
    if not naming.axes:
        return f"{name} = {number(member[0], 4)}"
    text = f"{name}: " * is_named
    for count, entry in enumerate(entries.tolist()):
        labels = [printable(label, 30) for label in entry_labels(naming.axes, entry)]
        is_bare = len(labels) == 1 and naming.axes[0].labels is not None
        shown = labels[0] if is_bare else f"[{', '.join(labels)}]"
        shown += f" = {number(member[entry], 4)}" * bool(member[entry] != 1)
        if count and len(text) + len(shown) + 16 * (count + 1 < entries.size) > room:
            return f"{text} and {entries.size - count:,} more"
        text += ", " * bool(count) + shown
    return text if entries.size else f"{text}all zero"
