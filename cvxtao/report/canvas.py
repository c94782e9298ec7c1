"""Matplotlib figures that touch no global state. Importing this module imports Matplotlib."""

import io
import warnings

import matplotlib
from matplotlib.figure import Figure

from cvxtao.base import forking

_RENDERING = forking.Lock()


class Canvas(Figure):
    """A figure outside pyplot, which a notebook can still show."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def svg(self) -> bytes:
        """Return the figure with its text as text, so that a browser can supply any script."""
        image = io.BytesIO()
        with _RENDERING, matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently does not support")
            self.savefig(
                image, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
            )
        return image.getvalue()
