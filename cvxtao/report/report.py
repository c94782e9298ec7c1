"""One report, in four formats."""

import html
from collections.abc import Callable
from pathlib import Path

from cvxtao.base.files import FilePath, replacing
from cvxtao.report.data import as_json
from cvxtao.report.markdown import as_markdown
from cvxtao.report.page import as_html
from cvxtao.report.records import Summary
from cvxtao.report.text import as_text

_FORMATS: dict[str, Callable[[Summary], str]] = {
    ".txt": lambda summary: as_text(summary) + "\n",
    ".md": as_markdown,
    ".json": as_json,
    ".html": as_html,
}


def format_of(path: FilePath) -> Callable[[Summary], str]:
    """Return what writes the format that a file's suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"The name of a report must end in one of {', '.join(_FORMATS)}: {path}")
    return _FORMATS[suffix]


class Report:
    """The gap report of a result. It prints as text, and shows as a page in a notebook."""

    def __init__(self, summary: Summary) -> None:
        self._summary = summary

    def write(self, path: FilePath) -> None:
        """Write ``.txt``, ``.md``, ``.json`` or ``.html``, by suffix, whole or not at all."""
        text = format_of(path)(self._summary)
        with replacing(path) as file:
            file.write(text)

    def __repr__(self) -> str:
        return as_text(self._summary)

    def _repr_html_(self) -> str:
        return as_framed_page(self._summary)


def as_framed_page(summary: Summary) -> str:
    """Return the page for a notebook. A frame keeps its styles to itself."""
    page = html.escape(as_html(summary))
    return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:48rem;border:0"></iframe>'
