"""Tables as people save them. This package knows nothing of MDPs."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from varlp._util.types import Frame, UserInput
from varlp.errors import ModelError, unknown
from varlp.tables.cells import Coded, Table
from varlp.tables.compression import is_compressed
from varlp.tables.delimited import HEAD, Delimited
from varlp.tables.rows import Layout, header_names, tabulate
from varlp.tables.text import decode, read_bytes
from varlp.tables.workbook import SIGNATURE, read_sheets, workbook_table

T = TypeVar("T")
QUICK_FROM = 1_000_000  # bytes from which pandas' parser repays its import


@contextlib.contextmanager
def naming(source: UserInput, role: str) -> Iterator[None]:
    """Say which table an error is in, where there are several."""
    try:
        yield
    except ModelError as error:
        name = f"{role} in {Path(source).name}" if isinstance(source, str | os.PathLike) else role
        raise ModelError(f"{name}: {error}") from None


def load_table(
    source: UserInput,
    layout: Layout,
    build: Callable[[Table], T],
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> T:
    """`build` applied to the table in a file, a DataFrame, a dict of columns or a list of rows."""
    if decimal not in (None, ".", ","):
        raise unknown("decimal mark", decimal, ".,")
    if not isinstance(source, str | os.PathLike):
        table = _in_memory(source, layout)
    elif (data := read_bytes(Path(source))).startswith(SIGNATURE):
        table = workbook_table(read_sheets(data), layout, sheet)
    else:
        if len(data) > QUICK_FROM:
            # pandas reads a plain ASCII file in place, much faster than it reads decoded text.
            plain = (
                encoding is None
                and data.isascii()
                and b"\0" not in data
                and Path(source).is_file()
                and not is_compressed(Path(source))
            )
            data, encoding = data if plain else decode(data, encoding).encode(), "utf-8"
            with contextlib.suppress(ModelError):  # the careful parser reads more, and knows the line at fault
                head = Delimited(decode(data[:HEAD].decode(errors="ignore").encode(), encoding), layout)
                if (quick := head.quick_table(data, Path(source) if plain else None, decimal)) is not None:
                    return build(quick)
        table = Delimited(decode(data, encoding), layout).table()
    table.decimal = decimal
    return build(table)


def _in_memory(source: UserInput, layout: Layout) -> Table:
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_frame(source, layout)
    if isinstance(source, Mapping):
        if len({len(column) if hasattr(column, "__len__") else -1 for column in source.values()} - {-1}) != 1:
            raise ModelError("the columns differ in length; give each one entry for every outcome")
        return tabulate(list(source), enumerate(zip(*source.values())), "row")
    rows = list(source) if isinstance(source, Iterable) else []
    if not rows or not all(hasattr(row, "__len__") and not isinstance(row, str) for row in rows):
        raise ModelError("expected a table: a file path, a DataFrame, a dict of columns or a list of rows")
    if isinstance(rows[0], Mapping):
        header = list(dict.fromkeys(key for row in rows for key in row))
        return tabulate(header, enumerate([row.get(key) for key in header] for row in rows), "row")
    numbered = list(enumerate(map(list, rows)))
    if layout.score(rows[0]) >= 3:
        return tabulate(numbered[0][1], numbered[1:], "row")
    return tabulate(layout.default_header, numbered, "row")


def _from_frame(frame: Frame, layout: Layout) -> Table:
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.dropna(how="all")
    if frame.empty:
        raise ModelError("the DataFrame is empty; give one row for each outcome")
    header = header_names(list(frame.columns))
    columns: list[UserInput] = []
    for index in range(len(header)):
        series = frame.iloc[:, index]
        if series.hasnans:
            columns.append(series.astype(object).where(series.notna(), None).tolist())
        elif layout.is_label(header, index) and series.dtype != "int64":
            codes, distinct = series.factorize()
            columns.append(Coded(distinct.tolist(), codes))
        else:
            columns.append(series.to_numpy() if series.dtype.kind in "biuf" else series.tolist())
    return Table(header, columns, frame.index, "row")
