"""The schedule as CSV."""

import csv

import numpy as np

from cvxtao.base.files import FilePath, replacing
from cvxtao.report.records import Summary
from cvxtao.report.wording import entry_names


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return (
        f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1].isspace() else name
    )


def write_schedule(summary: Summary, path: FilePath) -> None:
    """Write a column of slot numbers, and one for each entry of each decision."""
    with replacing(path) as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(
            ["slot", *map(_as_text, entry_names(summary))]
        )
        writer, slot = csv.writer(file), summary.window.start
        for block in summary.slots.blocks():
            is_whole = (block == block.round()) & (np.abs(block) < 1e15)
            cells = block.astype(object)
            cells[is_whole] = block[is_whole].astype(np.int64)
            writer.writerows([number, *row] for number, row in enumerate(cells.tolist(), slot))
            slot += len(block)
