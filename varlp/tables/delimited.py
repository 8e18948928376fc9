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
_PIECE = 1 << 18  # bytes scanned at a time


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
    for begin in range(0, len(data), _PIECE):
        piece = everything[begin : begin + _PIECE + 3]
        two_before = piece[:-3]
        before = piece[1:-2]
        byte = piece[2:-1]
        after = piece[3:]
        starts_number = (before < ord(".")) | (before == ord(delimiter))  # line ends, quotes and signs are below "."
        padded = starts_number & (byte == ord("0")) & (after - np.uint8(ord("0")) < 10)
        if padded.any():
            in_exponent = np.isin(two_before[padded], list(b"eE")) & np.isin(before[padded], list(b"+-"))  # as in e-05
            if not in_exponent.all():
                return True
    return False


class Delimited:
    """Text with the delimiter under which some row looks most like a header."""

    def __init__(self, text: str, layout: Layout) -> None:
        self._text = text
        self._layout = layout
        declared = re.match(r"sep=(.)\n", text)
        candidates = declared[1] if declared and declared[1] in DELIMITERS else DELIMITERS
        best_rank = None
        for delimiter in candidates:
            head = list(itertools.islice(_rows(text[:HEAD], delimiter), HEADER_SEARCH))
            score, position = find_header(head, layout)
            if score < 0:
                continue
            line, header = head[position]
            # The wider header wins a tie, but a space wins none, since it splits any title.
            rank = (score, 0 if delimiter == " " else len(header))
            if best_rank is None or rank > best_rank:
                best_rank = rank
                self._delimiter = delimiter
                self._position = position
                self._header_line = line
                self._header = header
                _, self._first_row = head[min(position + 1, len(head) - 1)]
        if best_rank is None:
            raise ModelError("the file is empty; give a header and one row for each outcome")

    def table(self) -> Table:
        """The table by the careful parser, which knows each row's line."""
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
        first_row = self._first_row
        whole = [column for column in labelled if column < len(first_row) and first_row[column].isdigit()]
        if whole and _has_padded_numbers(data, self._delimiter):
            whole = []
        try:
            frame = self._by_pandas(data, path, decimal, as_text=[column for column in labelled if column not in whole])
            if frame.shape[1] != len(self._header):
                return None
            if all(frame[column].dtype.kind == "i" for column in whole):
                return frame
            return self._by_pandas(data, path, decimal, as_text=labelled)
        except ValueError:
            return None

    def quick_table(self, data: bytes, path: Path | None, decimal: str | None) -> Table | None:
        """The whole file's UTF-8 `data` through pandas' C parser; None if it needs the careful one.

        `path` is a file that holds the same bytes. The table's line numbers are rough.
        """
        decimal = decimal or self._decimal_mark(data)
        if decimal is None:
            return None
        header = header_names(self._header)
        labelled = [column for column in range(len(header)) if self._layout.is_label(header, column)]
        frame = self._quick_frame(data, path, decimal, labelled)
        if frame is None:
            return None
        columns = [_column(series) for _, series in frame.items()]
        lines = range(self._header_line + 1, self._header_line + 1 + len(frame))
        return Table(header, columns, lines, decimal=decimal, delimiter=self._delimiter)


def _column(series: Frame) -> object:
    if series.dtype.name == "category":
        return Coded(series.cat.categories.tolist(), series.cat.codes.to_numpy().astype(int))
    return series.to_numpy() if series.dtype.kind in "iuf" else series.tolist()
