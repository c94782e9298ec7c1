"""A figure that says how far it can be trusted."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

#: From the most trustworthy to the least. The first two hold to solver accuracy.
EXACT, BOUND, ESTIMATE, UNKNOWN, NOT_APPLICABLE = KINDS = (
    "exact",
    "proven bound",
    "estimate",
    "unknown",
    "does not apply",
)


@dataclass(frozen=True)
class Figure:
    """One answer of a diagnosis.

    Attributes
    ----------
    value : float, bool, str or None
        None if the kind is ``"unknown"`` or ``"does not apply"``.
    kind : str
        ``"exact"``, ``"proven bound"``, ``"estimate"``, ``"unknown"`` or ``"does not apply"``.
    note : str
    observed : float or None
        What a run showed of the same quantity.
    """

    value: Any
    kind: str
    note: str = ""
    observed: float | None = None

    @property
    def is_proven(self) -> bool:
        """Whether the figure is exact or a proven bound."""
        return self.kind in (EXACT, BOUND)

    def __str__(self) -> str:
        text = self.kind if self.value is None else f"{_shown(self.value)} ({self.kind})"
        seen = "" if self.observed is None else f"; observed {_shown(self.observed)}"
        return f"{text}{seen}{'. ' * bool(self.note)}{self.note}"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        f"{value:.4g}"
        if isinstance(value, float) or (isinstance(value, int) and value > 1e9)
        else str(value)
    )


def weakest(*figures: Figure, at_best: str = BOUND) -> str:
    """Return the kind of a figure that is worked out from these."""
    return max((at_best, *(figure.kind for figure in figures)), key=KINDS.index)


def lacking(*figures: Figure) -> Figure | None:
    """Return the answer for something that needs these figures, if one of them has no value."""
    missing = [figure for figure in figures if figure.value is None]
    return max(missing, key=lambda figure: KINDS.index(figure.kind), default=None)


def tabulated(rows: Iterable[tuple[str, Figure]]) -> str:
    """Lay out named figures. A reason why some do not apply is given once."""
    lines, said = [], set[str]()
    for name, figure in rows:
        shown = figure
        if figure.kind == NOT_APPLICABLE:
            shown = replace(figure, note="") if figure.note in said else figure
            said.add(figure.note)
        lines.append(textwrap.fill(f"{name:<22}{shown}", 100, subsequent_indent=" " * 22))
    return "\n".join(lines)
