"""The names that a log gives its slots."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvxtao.evaluation.decoding import is_undecoded, readings

# Every name takes the room of the longest.
_LONGEST = 60
_FIRST_THOUSAND = "".join(f"{number}," for number in range(1000))
_LATER_THOUSAND = "".join(f"#{number:03}," for number in range(1000))


def counts_from(names: Sequence[str], start: int) -> bool:
    """Say whether the names are the numbers from ``start`` on, spelt out a thousand at a time."""
    if names[0] != str(start) or names[-1] != str(last := start + len(names) - 1):
        return False
    spelt = "".join(
        _LATER_THOUSAND.replace("#", str(thousands)) if thousands else _FIRST_THOUSAND
        for thousands in range(start // 1000, last // 1000 + 1)
    )
    return spelt.startswith(",".join(names), f",{spelt}".index(f",{start},"))


def encoded(names: Sequence[str], start: int) -> NDArray[np.bytes_] | None:
    """Pack the names of the slots from ``start`` on, unless they are only the slots' numbers."""
    if counts_from(names, start):
        return None
    if "".join(names).isascii() and (longest := max(map(len, names))) <= _LONGEST:
        return np.strings.strip(np.array(names, f"S{max(longest, 1)}"))
    return np.array([readable(name).strip()[:_LONGEST].encode(errors="replace") for name in names])


def readable(text: str) -> str:
    """Decode text that is only shown, so that a wrong code page can do no harm."""
    return next(readings(text), "?") if is_undecoded(text) else text


def numbered(start: int, stop: int) -> NDArray[np.bytes_]:
    """Return the names of slots that go by these numbers."""
    return np.arange(start, stop).astype(f"S{max(len(str(start)), len(str(stop)))}")
