"""The report as Markdown."""

import re

from cvxtao.report.records import Summary
from cvxtao.report.wording import constraint_table, figures, provenance, verdict

_ROWS = 50


def _escaped(text: str) -> str:
    """Keep text from being read as markup, as HTML, as mathematics or as a link."""
    return re.sub(r"([\\`*_\[\]<>|&~$!#@]|:(?=/)|(?<=www)\.)", r"\\\1", text)


def _table(rows: list[list[str]], alignment: str) -> list[str]:
    lines = ["| " + " | ".join(map(_escaped, row)) + " |" for row in rows]
    return [lines[0], "| --- |" + f" {alignment} |" * (len(rows[0]) - 1), *lines[1:], ""]


def as_markdown(summary: Summary) -> str:
    """Return the verdict, the figures and the constraints."""
    lines = ["# Gap report", "", f"**{_escaped(verdict(summary))}**", ""]
    lines += _table(
        [["figure", "value"], *map(list, figures(summary) + provenance(summary))], "---"
    )
    table, note = constraint_table(summary, _ROWS)
    if len(table) > 1:
        lines += ["## Constraints", "", *_table(table, "---:")]
    return "\n".join([*lines, note, ""] if note else lines)
