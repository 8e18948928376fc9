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


def _trimmed(rows: list[NumberedRow]) -> list[NumberedRow]:
    """The rows that are not empty, without the empty columns on their left."""
    filled = [(line, cells) for line, cells in rows if not all(map(is_blank, cells))]
    indents = [next(at for at, cell in enumerate(cells) if not is_blank(cell)) for _, cells in filled]
    left = min(indents, default=0)
    return [(line, cells[left:]) for line, cells in filled]


def _frame(name: str, rows: list[NumberedRow], decimal: str | None) -> Frame | None:
    """The block below the first row that has two cells, or one beside an empty corner. None if there is none."""
    block = _trimmed(rows)
    while block and all(map(is_blank, block[0][1][1:])):  # a title
        del block[0]
    if len(block) < 2:
        return None
    _, header = block[0]
    columns = [at for at in range(1, len(header)) if not is_blank(header[at])]
    row_labels = []
    values = []
    for line, cells in block[1:]:
        if is_blank(cells[0]):
            continue
        row_labels.append(shown(cells[0]))
        try:
            values.append([_number(cells[at], decimal) if at < len(cells) else np.nan for at in columns])
        except ValueError as problem:
            raise ModelError(f"sheet {name!r}, row {line}: {problem}") from None
    column_labels = [shown(header[at]) for at in columns]
    return data_frame(values, index=as_labels(row_labels), columns=as_labels(column_labels))


def _number(cell: object, decimal: str | None) -> float:
    """NaN for an empty cell."""
    if isinstance(cell, Unsaved):
        raise ValueError(cell.PROBLEM)
    return np.nan if is_blank(cell) else parse_number(cell, decimal)


def from_sheets(sheets: dict[str, list[NumberedRow]], decimal: str | None) -> MDP | None:
    """None unless just one of several sheets is named as rewards or costs are.

    A sheet with the same columns as that one is a further quantity.
    """
    role = "reward"
    paying = _sheets_named_as(role, sheets)
    if not paying:
        role = "cost"
        paying = _sheets_named_as(role, sheets)
    if len(paying) != 1 or len(sheets) < 2:
        return None
    rewards = _frame(paying[0], sheets[paying[0]], decimal)
    if rewards is None:
        return None
    others = {name: rows for name, rows in sheets.items() if name != paying[0]}
    matrices, quantities = _matrices_and_quantities(others, rewards, decimal)
    if not matrices:
        raise ModelError(
            f"no sheet among {listing(sheets)} holds a matrix with the same states as rows and columns; "
            "add one for each action"
        )
    by_action = dict(zip(as_labels(list(matrices)), matrices.values()))
    parts = MDP.from_arrays(by_action, rewards, quantities=quantities).parts
    parts.reward_name = role
    return MDP(parts)


def _sheets_named_as(role: str, sheets: dict[str, list[NumberedRow]]) -> list[str]:
    return [name for name in sheets if name.strip().casefold() in SYNONYMS[role].split()]


def _matrices_and_quantities(
    sheets: dict[str, list[NumberedRow]], rewards: Frame, decimal: str | None
) -> tuple[dict[str, Frame], dict[str, Frame]]:
    """The sheets that hold transition matrices, and those laid out like the rewards. The rest are notes."""
    reward_labels = {str(label).strip() for label in (*rewards.columns, *rewards.index)}
    matrices = {}
    quantities = {}
    for name, rows in sheets.items():
        is_action = name.strip() in reward_labels
        try:
            frame = _frame(name, rows, decimal)
        except ModelError:
            if is_action:
                raise
            continue
        if frame is None:
            continue
        is_like_rewards = set(frame.columns) == set(rewards.columns) and set(frame.index) == set(rewards.index)
        if is_like_rewards and not is_action:
            quantities[name] = frame
        elif is_action or set(frame.columns) == set(frame.index):
            matrices[name] = frame
    return matrices, quantities
