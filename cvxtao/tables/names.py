"""The names that a log gives its slots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cvxtao.tables.columns import SLOT
from cvxtao.tables.decoding import is_undecoded, readings
from cvxtao.tables.table import quoted

#: Names in UTF-8.
Texts: TypeAlias = NDArray[np.bytes_]

# Every name takes the room of the longest.
_LONGEST = 60
_FIRST_THOUSAND = "".join(f"{number}," for number in range(1000))
_LATER_THOUSAND = "".join(f"#{number:03}," for number in range(1000))


@dataclass(frozen=True, eq=False)
class Names:
    """The name of each slot, in one column or in several, such as a date and an hour."""

    headings: list[str]
    columns: list[Texts]

    def __len__(self) -> int:
        return self.columns[0].size

    def __getitem__(self, row: int) -> str:
        return bytes(self.joined[row]).decode(errors="replace")

    @property
    def heading(self) -> str:
        """What the names are."""
        return heading_of(self.headings)

    @cached_property
    def joined(self) -> Texts:
        """Each name as one text."""
        whole = reduce(lambda a, b: np.strings.add(np.strings.add(a, b" "), b), self.columns)
        return np.strings.strip(whole) if len(self.columns) > 1 else whole

    def quoted(self, row: int) -> str:
        """Show a name in a message."""
        return quoted(self[row])


def heading_of(headings: Sequence[str]) -> str:
    """Return the one heading of the columns that name the slots."""
    return " ".join(readable(" ".join(headings)).split()) or SLOT


def counts_from(names: Sequence[str], start: int) -> bool:
    """Say whether the names are the numbers from ``start`` on, spelt out a thousand at a time."""
    if names[0] != str(start) or names[-1] != str(last := start + len(names) - 1):
        return False
    spelt = "".join(
        _LATER_THOUSAND.replace("#", str(thousands)) if thousands else _FIRST_THOUSAND
        for thousands in range(start // 1000, last // 1000 + 1)
    )
    return spelt.startswith(",".join(names), f",{spelt}".index(f",{start},"))


def encoded(names: Sequence[str]) -> Texts:
    """Pack some names."""
    if (text := "\n".join(names) + "\n").isascii():  # Cut them out of one text, which is quicker.
        letters = np.frombuffer(text.encode() + bytes(_LONGEST), np.uint8)
        ends = np.flatnonzero(letters == ord("\n"))
        sizes = np.diff(ends, prepend=-1) - 1
        if ends.size == len(names) and (longest := max(1, sizes.max())) <= _LONGEST:
            packed = np.ndarray(len(text), f"S{longest}", letters, strides=1)[ends - sizes]
            cells = packed.view(np.uint8).reshape(-1, longest)
            for place in range(sizes.min(), longest):
                cells[:, place] *= sizes > place
            is_bare = min(letters[ends - sizes].min(), letters[ends - 1].min()) > ord(" ")
            return packed if is_bare else np.strings.strip(packed)
    return np.array([readable(name).strip()[:_LONGEST].encode(errors="replace") for name in names])


def readable(text: str) -> str:
    """Decode text that is only shown, so that a wrong code page can do no harm."""
    return next(readings(text), "?") if is_undecoded(text) else text


def numbered(start: int, stop: int) -> Texts:
    """Return the names of slots that go by these numbers."""
    return np.arange(start, stop).astype(f"S{max(len(str(start)), len(str(stop)))}")
