"""The progress bar."""

import sys
from typing import Any


class Progress:
    """A tqdm bar: where asked for, or by default on a terminal and in a notebook."""

    def __init__(self, wanted: bool | None, total: int | None, unit: str = "slots") -> None:
        self._bar: Any = None
        if wanted or (wanted is None and _is_watched()):
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=total,
                unit=f" {unit}",
                unit_scale=True,
                leave=bool(wanted),
                delay=0 if wanted else 0.2,
            )

    def reach(self, steps: int) -> None:
        """Show that so many steps are done."""
        if self._bar is not None:
            self._bar.update(steps - self._bar.n)

    def show(self, gap: float, violation: float) -> None:
        """Show the latest figures."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"gap {gap:.2g}, violation {violation:.2g}", False)

    def close(self) -> None:
        """Remove or finish the bar."""
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
