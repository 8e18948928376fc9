"""CSV and TSV text to a table."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from varlp._util.quiet import ignoring
from varlp._util.types import Frame
from varlp.errors import ModelError
from varlp.tables.cells import Coded, Table
from varlp.tables.rows import HEADER_SEARCH, Layout, NumberedRow, find_header, header_names, tabulate

DELIMITERS = ",;\t| "
HEAD = 100_000  # characters in which to look for the header and the decimal mark


def _rows(text: str, delimiter: str) -> Iterator[NumberedRow]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num}: {error}; look for a quote that is never closed") from None


def _has_padded_numbers(data: bytes, delimiter: str) -> bool:
    """Whether some cell starts with a plus sign, or with a zero before a digit."""
    if b"+" in data and re.search(rb"(?<![eE])\+", data):
        return True
    everything = np.frombuffer(data, np.uint8)
    for begin in range(0, len(data), 1 << 18):
        piece = everything[begin : begin + (1 << 18) + 3]
        earlier, before, at, after = piece[:-3], piece[1:-2], piece[2:-1], piece[3:]
        found = (
            (at == ord("0")) & (after - np.uint8(ord("0")) < 10) & ((before < ord(".")) | (before == ord(delimiter)))
        )
        if found.any() and not np.all(
            (earlier[found] | 32 == ord("e")) & np.isin(before[found], list(b"+-"))
        ):  # not an exponent such as e-05
            return True
    return False


class Delimited:
    def __init__(self, text: str, layout: Layout) -> None:
        self._text, self._layout = text, layout
        declared = re.match(r"sep=(.)\n", text)
        best = (-1, 0)
        for delimiter in declared[1] if declared and declared[1] in DELIMITERS else DELIMITERS:
            head = list(itertools.islice(_rows(text[:HEAD], delimiter), HEADER_SEARCH))
            score, position = find_header(head, layout)
            if score >= 0 and (rank := (score, delimiter != " " and len(head[position][1]))) > best:
                best, self._delimiter, self._position = rank, delimiter, position
                self._header_line, self._header = head[position]
                self._first_row = head[-1][1] if position == len(head) - 1 else head[position + 1][1]
        if best[0] < 0:
            raise ModelError("the file is empty; give a header and one row for each outcome")

    def table(self) -> Table:
        body = itertools.islice(_rows(self._text, self._delimiter), self._position + 1, None)
        table = tabulate(self._header, body, "line")
        table.delimiter = self._delimiter
        return table

    def _decimal_mark(self, data: bytes) -> str | None:
        """None if the head of the file does not tell."""
        if self._delimiter == ",":
            return "."
        marks = set(re.findall(r"\b0([.,])[0-9]", self._text[:HEAD]))
        if len(marks) > 1 or (not marks and re.search(rb"[.,][0-9]", data)):
            return None
        return marks.pop() if marks else "."

    def _by_pandas(self, data: bytes, path: Path | None, decimal: str, as_text: list[int]) -> Frame:
        import pandas

        # From 3.1 on pandas reads floats exactly without being asked, and warns if it is.
        is_old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
        with ignoring(pandas.errors.DtypeWarning):
            return pandas.read_csv(
                path or io.BytesIO(data),
                compression=None,
                sep=self._delimiter,
                header=None,
                skiprows=self._position + 1,
                dtype=dict.fromkeys(as_text, "category"),
                na_filter=False,
                skipinitialspace=b" " in data,
                decimal=decimal,
                **({"float_precision": "round_trip"} if is_old else {}),
            )

    def _quick_frame(self, data: bytes, path: Path | None, decimal: str, labelled: list[int]) -> Frame | None:
        """Parsing labels as integers is far quicker, and right if none is written like "007"."""
        whole = [column for column in labelled if "".join(self._first_row[column : column + 1]).isdigit()]
        whole = [] if whole and _has_padded_numbers(data, self._delimiter) else whole
        try:
            frame = self._by_pandas(data, path, decimal, [column for column in labelled if column not in whole])
            if frame.shape[1] != len(self._header):
                return None
            return (
                frame
                if all(frame[column].dtype.kind == "i" for column in whole)
                else self._by_pandas(data, path, decimal, labelled)
            )
        except ValueError:
            return None

    def quick_table(self, data: bytes, path: Path | None, decimal: str | None) -> Table | None:
        """The whole file's UTF-8 `data` through pandas' C parser; None if it needs the careful one.

        `path` is a file that holds the same bytes. The table's line numbers are rough.
        """
        header, decimal = header_names(self._header), decimal or self._decimal_mark(data)
        labelled = [column for column in range(len(header)) if self._layout.is_label(header, column)]
        if decimal is None or (frame := self._quick_frame(data, path, decimal, labelled)) is None:
            return None
        lines = range(self._header_line + 1, self._header_line + 1 + len(frame))
        return Table(header, [_column(series) for _, series in frame.items()], lines, "line", decimal, self._delimiter)


def _column(series: Frame) -> object:
    if series.dtype.name == "category":
        return Coded(series.cat.categories.tolist(), series.cat.codes.to_numpy().astype(int))
    return series.to_numpy() if series.dtype.kind in "iuf" else series.tolist()
