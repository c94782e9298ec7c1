"""What a table of the schedule calls its slots."""

import re

import numpy as np

from cvxtao.report.columns import SLOT, as_cell, long_headings
from cvxtao.report.records import Summary

# Under `slot`, a long table's missing numbers are slots too. Under this heading they are not.
_TIME = "time"
_NUMBER = re.compile(r"[\d.,]+([eE][-+]?\d+)?")
_LONGEST = 60


def slot_column(summary: Summary) -> tuple[str, list[str] | None]:
    """Return its heading, and the names from a pandas index if they would be read back alike."""
    names, namings = summary.details.slot_names, summary.details.namings
    if names is None or (index := names.index) is None:
        return SLOT, None
    texts = [name.decode(errors="replace") for name in names.encoded.tolist()]
    distinct = {"".join(text.casefold().split()) for text in texts} - {""}
    if len(distinct) < len(texts) or any(len(t) > _LONGEST or as_cell(t) != t for t in texts):
        return SLOT, None
    if index.dtype.kind not in "iuf":
        return SLOT, None if any(map(_NUMBER.fullmatch, texts)) else texts
    if index.dtype.kind != "f" and (np.diff(index) == 1).all():
        return SLOT, texts
    taken = [*long_headings(namings), *(naming.name for naming in namings)]
    is_usable = index.is_monotonic_increasing and _TIME not in map(str.casefold, taken)
    return (_TIME, texts) if is_usable else (SLOT, None)
