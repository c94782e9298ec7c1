"""One report, in four formats."""

from __future__ import annotations

import html
from collections.abc import Callable
from pathlib import Path

from cvxtao.base.files import FilePath, replacing
from cvxtao.base.returned import returned
from cvxtao.report.blocks import Document
from cvxtao.report.data import as_json, comparison_as_json, lottery_as_json
from cvxtao.report.lottery_page import lottery_document
from cvxtao.report.markdown import as_markdown
from cvxtao.report.page import as_html
from cvxtao.report.text import as_text, comparison_as_text, document_as_text
from cvxtao.results.lottery import Lottery
from cvxtao.results.records import Comparison, Summary

Subject = Summary | Comparison | Lottery


def _shown(subject: Subject) -> Summary | Comparison | Document:
    return lottery_document(subject) if isinstance(subject, Lottery) else subject


def _as_text(subject: Subject) -> str:
    if isinstance(subject, Lottery):
        return document_as_text(lottery_document(subject))
    return as_text(subject) if isinstance(subject, Summary) else comparison_as_text(subject)


def _as_json(subject: Subject) -> str:
    if isinstance(subject, Lottery):
        return lottery_as_json(subject)
    return as_json(subject) if isinstance(subject, Summary) else comparison_as_json(subject)


_FORMATS: dict[str, Callable[[Subject], str]] = {
    ".txt": lambda subject: _as_text(subject) + "\n",
    ".md": lambda subject: as_markdown(_shown(subject)),
    ".json": _as_json,
    ".html": lambda subject: as_html(_shown(subject)),
}


def format_of(path: FilePath) -> Callable[[Subject], str]:
    """Return what writes the format that a file's suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"The name of a report must end in one of {', '.join(_FORMATS)}: {path}")
    return _FORMATS[suffix]


@returned
class Report:
    """The report on results, an optimum or a mixture. It prints as text, and is a notebook page."""

    def __init__(self, summary: Subject) -> None:
        self._summary = summary

    def write(self, path: FilePath) -> None:
        """Write ``.txt``, ``.md``, ``.json`` or ``.html``, by suffix, whole or not at all."""
        text = format_of(path)(self._summary)
        with replacing(path) as file:
            file.write(text)

    def __repr__(self) -> str:
        return _as_text(self._summary)

    def _repr_html_(self) -> str:
        return as_framed_page(self._summary)


def as_framed_page(summary: Subject) -> str:
    """Return the page for a notebook. A frame keeps its styles to itself."""
    page = html.escape(as_html(_shown(summary)))
    return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:48rem;border:0"></iframe>'
