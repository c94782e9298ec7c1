"""The progress bar."""

import sys
from typing import Any


class Progress:
    """A tqdm bar: where asked for, or by default on a terminal and in a notebook."""

    def __init__(self, wanted: bool | None, total: float | None, unit: str = "slots") -> None:
        self._bar: Any = None
        if wanted or (wanted is None and _is_watched()):
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=total,
                unit=f" {unit}",
                unit_scale=True,
                leave=bool(wanted),
                miniters=0 if unit == "s" else None,
                delay=0 if wanted else 0.2,
            )

    def reach(self, steps: float) -> None:
        """Show that so many steps are done."""
        if self._bar is not None:
            self._bar.update(steps - self._bar.n)

    @property
    def is_shown(self) -> bool:
        """Whether there is a bar."""
        return self._bar is not None

    def show(self, gap: float, violation: float) -> None:
        """Show the latest figures."""
        self.tell(f"gap {gap:.2g}, violation {violation:.2g}")

    def tell(self, text: str) -> None:
        """Put some words after the bar."""
        if self._bar is not None:
            self._bar.set_postfix_str(text, False)

    def close(self) -> None:
        """Remove or finish the bar."""
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
