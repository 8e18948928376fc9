"""Rows of cells to a table: finding the header and skipping what is not data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

from varlp._util.types import UserInput
from varlp.errors import ModelError
from varlp.tables.cells import Table, is_blank

HEADER_SEARCH = 50  # rows of title and notes that may stand above the header

NumberedRow = tuple[int, Sequence[UserInput]]


class Layout(Protocol):
    """What the reader of a table expects of its header."""

    default_header: Sequence[str]

    def score(self, cells: Sequence[UserInput]) -> int:
        """How many expected columns a row names."""

    def is_label(self, header: list[str], column: int) -> bool: ...


def find_header(rows: Sequence[NumberedRow], layout: Layout) -> tuple[int, int]:
    """The score and position of the row most like a header; the first filled row if none is."""
    ranked = [
        (layout.score(cells), not all(map(is_blank, cells)), -position)
        for position, (_, cells) in enumerate(rows[:HEADER_SEARCH])
    ]
    score, filled, position = max(ranked, default=(0, False, 0))
    return (score if filled else -1), -position


def header_names(cells: Sequence[UserInput]) -> list[str]:
    return ["" if is_blank(cell) else str(cell).strip() for cell in cells]


def tabulate(header: Sequence[UserInput], rows: Iterable[NumberedRow], unit: str) -> Table:
    """The rows as a table, without empty rows, comments and repeats of the header. Short rows are padded."""
    names = header_names(header)
    width = len(names)
    n_named = sum(map(bool, names))
    lines = []
    kept = []
    for line, cells in rows:
        looks_complete = cells and len(cells) == width and not is_blank(cells[0]) and not is_blank(cells[-1])
        if not looks_complete:
            if _is_empty_or_comment(cells, n_named):
                continue
            if not all(map(is_blank, cells[width:])):
                raise ModelError(
                    f"{unit} {line} has {len(cells)} cells, but the header has {width}; "
                    "quote any cell that holds the separator, such as a number with a decimal comma"
                )
            cells = [*cells[:width], *[None] * (width - len(cells))]
        if cells[0] == header[0] and list(cells) == list(header):  # files joined end to end
            continue
        lines.append(line)
        kept.append(cells)
    if not kept:
        raise ModelError("the table has no rows below its header; add one row for each outcome")
    return Table(names, [[cells[column] for cells in kept] for column in range(width)], lines, unit)


def _is_empty_or_comment(cells: Sequence[UserInput], n_named: int) -> bool:
    """A comment starts with #, and has too few cells to be data under a header with `n_named` names."""
    filled = [cell for cell in cells if not is_blank(cell)]
    if not filled:
        return True
    return len(filled) < n_named - 1 and str(filled[0]).lstrip().startswith("#")
