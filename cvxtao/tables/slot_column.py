"""What a table of the schedule calls its slots."""

import re
import unicodedata

import numpy as np

from cvxtao.results.records import Summary
from cvxtao.tables.columns import SLOT, as_cell, long_headings

# Under `slot`, a long table's missing numbers are slots too. Under this heading they are not.
_TIME = "time"
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*")
_LONGEST = 60


def spare_heading(summary: Summary) -> str | None:
    """Return the heading for names that cannot stand under `slot`, unless it is taken."""
    namings = summary.details.namings
    taken = [*long_headings(namings), *(naming.name for naming in namings)]
    return None if _TIME in map(str.casefold, taken) else _TIME


def slot_column(summary: Summary) -> tuple[str, list[str] | None]:
    """Return its heading, and the names from a pandas index if they would be read back alike."""
    names = summary.details.slot_names
    if names is None or (index := names.index) is None:
        return SLOT, None
    texts = [name.decode(errors="replace") for name in names.encoded.tolist()]
    plain = (unicodedata.normalize("NFKC", text).casefold() for text in texts)
    distinct = {"".join(text.split()).lstrip("'").removesuffix("00:00:00") for text in plain} - {""}
    if len(distinct) < len(texts) or any(len(t) > _LONGEST or as_cell(t) != t for t in texts):
        return SLOT, None
    if index.dtype.kind not in "iuf":
        return SLOT, None if any(map(_NUMBER.fullmatch, texts)) else texts
    if index.dtype.kind != "f" and (np.diff(index) == 1).all():
        return SLOT, texts
    is_usable = index.is_monotonic_increasing and spare_heading(summary)
    return (_TIME, texts) if is_usable else (SLOT, None)
