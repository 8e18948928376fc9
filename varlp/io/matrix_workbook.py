"""A workbook with a sheet for each action, holding its transition matrix, and a sheet of rewards by state and
action."""

from __future__ import annotations

import numpy as np

from varlp._util.display import data_frame
from varlp._util.types import Frame
from varlp.errors import ModelError, listing
from varlp.model import MDP
from varlp.model.from_table import SYNONYMS
from varlp.tables.cells import as_labels, is_blank, parse_number
from varlp.tables.rows import NumberedRow
from varlp.tables.workbook import Unsaved, shown


def _frame(name: str, rows: list[NumberedRow], decimal: str | None) -> Frame | None:
    """The block below the first row that has two cells, or one beside an empty corner. None if there is none."""
    filled = [(line, list(cells)) for line, cells in rows if not all(map(is_blank, cells))]
    left = min((next(at for at, cell in enumerate(cells) if not is_blank(cell)) for _, cells in filled), default=0)
    filled = [(line, cells[left:]) for line, cells in filled]
    head = next((at for at, (_, cells) in enumerate(filled) if not all(map(is_blank, cells[1:]))), None)
    if head is None or head + 1 == len(filled):
        return None
    columns = [at for at, cell in enumerate(filled[head][1]) if at and not is_blank(cell)]
    body = [
        (line, cells + [None] * (columns[-1] + 1 - len(cells)))
        for line, cells in filled[head + 1 :]
        if not is_blank(cells[0])
    ]

    def value(line: int, cell: object) -> float:
        try:
            if isinstance(cell, Unsaved):
                raise ValueError(cell.PROBLEM)
            return np.nan if is_blank(cell) else parse_number(cell, decimal)
        except ValueError as problem:
            raise ModelError(f"sheet {name!r}, row {line}: {problem}") from None

    labels = [
        as_labels([shown(cell) for cell in each])
        for each in ([cells[0] for _, cells in body], [filled[head][1][at] for at in columns])
    ]
    return data_frame(
        [[value(line, cells[at]) for at in columns] for line, cells in body], index=labels[0], columns=labels[1]
    )


def from_sheets(sheets: dict[str, list[NumberedRow]], decimal: str | None) -> MDP | None:
    """None unless just one of several sheets is named as rewards or costs are.

    A sheet with the same columns as that one is a further quantity.
    """
    roles = {
        name: role
        for name in sheets
        for role in ("reward", "cost")
        if name.strip().casefold() in SYNONYMS[role].split()
    }
    paying = [name for name in roles if roles[name] == "reward"] or list(roles)
    if len(paying) != 1 or len(sheets) < 2 or (rewards := _frame(paying[0], sheets[paying[0]], decimal)) is None:
        return None
    named = {str(label).strip() for label in (*rewards.columns, *rewards.index)}
    matrices, quantities = {}, {}
    for name, rows in sheets.items():
        try:
            frame = None if name == paying[0] else _frame(name, rows, decimal)
        except ModelError:
            if name.strip() in named:
                raise
            continue  # notes
        if (
            frame is not None
            and name.strip() not in named
            and set(frame.columns) == set(rewards.columns)
            and set(frame.index) == set(rewards.index)
        ):
            quantities[name] = frame
        elif frame is not None and (name.strip() in named or set(frame.columns) == set(frame.index)):
            matrices[name] = frame
    if not matrices:
        raise ModelError(
            f"no sheet among {listing(sheets)} holds a matrix with the same states as rows and columns; "
            "add one for each action"
        )
    parts = MDP.from_arrays(
        dict(zip(as_labels(list(matrices)), matrices.values())), rewards, quantities=quantities
    ).parts
    parts.reward_name = roles[paying[0]]
    return MDP(parts)
