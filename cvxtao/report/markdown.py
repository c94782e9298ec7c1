"""The report as Markdown."""

import re
from collections.abc import Sequence

from cvxtao.report import sections
from cvxtao.report.blocks import Block, Document, Listing, Row, Section, Table, text_of
from cvxtao.report.figures import constraint_table
from cvxtao.report.layout import document_of
from cvxtao.report.side_by_side import comparison_document
from cvxtao.results.records import Comparison, Summary


def _escaped(text: str) -> str:
    """Keep text from being read as markup, as HTML, as mathematics or as a link."""
    return re.sub(r"([\\`*_\[\]<>|&~$!#@]|:(?=/)|(?<=www)\.)", r"\\\1", text)


def _paragraph(text: str) -> str:
    """A paragraph may start with a name that looks like an item of a list."""
    return re.sub(r"^(\d*)([-+.)])(?= )", r"\1\\\2", _escaped(text))


def _table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    lines = ["| " + " | ".join(map(_escaped, row)) + " |" for row in rows]
    return [lines[0], "| --- |" + f" {alignment} |" * (len(rows[0]) - 1), *lines[1:], ""]


def _lines(block: Block) -> list[str]:
    if isinstance(block, Listing):
        return _table([("figure", "value"), *block.pairs], "---")
    if isinstance(block, Table):
        # Bars are left out. They are in the columns that have no heading, as is a relation.
        rows = [block.heading, *(row.cells for row in block.rows)]
        columns = [
            column
            for column in zip(*rows, strict=True)
            if column[0] or any(isinstance(cell, str) and cell for cell in column)
        ]
        cells = [list(map(text_of, row)) for row in zip(*columns, strict=True)]
        return _table(cells, "---:" if block.kind == "numbers" else "---")
    return [_paragraph(block), ""] if isinstance(block, str) else []


def _constraints(summary: Summary) -> Section:
    (heading, *lines), note = constraint_table(summary, sections.ROWS)
    blocks: list[Block] = [Table(heading, [Row(line) for line in lines]), *[note] * bool(note)]
    return Section("Constraints", blocks if lines else [])


_SECTIONS = (
    sections.invalid_slots,
    sections.computation,
    _constraints,
    sections.states,
    sections.levels,
    sections.runs,
    sections.gap_causes,
)


def as_markdown(subject: Summary | Comparison | Document) -> str:
    """Return the verdict and the tables, without the schedule."""
    if isinstance(subject, Summary):
        document, leading = document_of(subject, _SECTIONS), []
    else:
        document = subject if isinstance(subject, Document) else comparison_document(subject)
        leading = _lines(Listing(document.figures))
    verdict = _escaped(" ".join(document.sentences))
    lines = [f"# {_escaped(document.title)}", "", f"**{verdict}**", "", *leading]
    for section in document.sections:
        lines += [f"## {section.heading}", ""]
        lines += [line for block in section.blocks for line in _lines(block)]
    return "\n".join(lines)
