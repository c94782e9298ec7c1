"""The columns of a schedule's table in its two layouts, for frames and CSV files alike."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any

from cvxtao.base.labels import Naming

#: The columns that a long table has beside those of the axes.
SLOT, DECISION, VALUE = "slot", "decision", "value"


def read_layout(layout: Any) -> str:
    """Check a ``layout=`` argument."""
    if layout not in ("wide", "long"):
        raise ValueError(f'layout must be "wide" or "long", not {layout!r}.')
    return str(layout)


def wide_headings(naming: Naming, *, by_label: bool | None = None) -> list[str]:
    """Name each entry as ``x[0,1]``, or by its labels if the user gave those."""
    by_label = naming.is_labelled if by_label is None else by_label
    parts = [
        [_delimited(text) for text in axis.texts] if by_label else map(str, range(axis.length))
        for axis in naming.axes
    ]
    return [naming.name + (f"[{','.join(at)}]" if at else "") for at in itertools.product(*parts)]


def entry_heading(name: str, labels: Sequence[str]) -> str:
    """Name one entry by its labels, as `wide_headings` does."""
    return f"{name}[{','.join(map(_delimited, labels))}]"


def _delimited(label: str) -> str:
    """Quote a label that could be taken for two."""
    is_plain = "," not in label and not label.startswith('"')
    return label if is_plain else '"' + label.replace('"', '""') + '"'


def axis_headings(naming: Naming) -> list[str]:
    """Name the long layout's column for each axis."""
    names = [(axis.name or "").strip().casefold() for axis in naming.axes]
    return [
        str(axis.name)
        if name not in ("", SLOT, DECISION, VALUE) and names.count(name) == 1
        else f"axis {number}"
        for number, (axis, name) in enumerate(zip(naming.axes, names, strict=True))
    ]


def long_headings(namings: Sequence[Naming]) -> list[str]:
    """Name the columns of a long CSV file. With several decisions, one column says which."""
    axes = dict.fromkeys(heading for naming in namings for heading in axis_headings(naming))
    return [SLOT, *[DECISION] * (len(namings) > 1), *axes, VALUE]


def as_cell(label: Any) -> str:
    """Keep a spreadsheet from running text as a formula, by a leading apostrophe.

    Text that looks as if it had been given one gets another, so that no two labels come out alike.
    """
    text = str(label)
    bare = text.lstrip("'")
    is_formula = bare.startswith(("=", "+", "-", "@")) or bare[:1].isspace()
    return f"'{text}" if is_formula and not isinstance(label, numbers.Real) else text
