"""An xlsx workbook to a table, as its sheets show it."""

from __future__ import annotations

import datetime
import io
import re
import zipfile

from varlp._util.limits import check_memory
from varlp._util.quiet import ignoring
from varlp._util.types import Foreign
from varlp.errors import ModelError, VarlpError, listing, unknown
from varlp.tables.cells import Table
from varlp.tables.rows import Layout, NumberedRow, find_header, tabulate

SIGNATURE = b"PK\x03\x04"
EXCEL_DIGITS = 15
MOST_COMPRESSION = 2000


class Unsaved:
    """A formula whose value the file does not hold."""

    PROBLEM = (
        "the cell is a formula with no stored value; open the workbook in a spreadsheet and save it, or type the value"
    )


def shown(cell: object) -> str | None:
    """A label as the sheet shows it, and as the same sheet saved to CSV would read."""
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return None if cell is None else f"{cell:.{EXCEL_DIGITS}g}" if isinstance(cell, float) else str(cell)


def _rows(sheet: Foreign, archive: zipfile.ZipFile) -> list[NumberedRow]:
    """A streamed sheet tells nothing of merged cells or formulas, so those are found in its XML."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    sheet.reset_dimensions()  # some writers claim a wrong size
    rows, source = [list(row) for row in sheet.iter_rows(values_only=True)], archive.read(sheet._worksheet_path)
    width = max(map(len, rows), default=0)
    for row in rows:
        row += [None] * (width - len(row))
    for attributes in re.findall(rb"<(?:\w+:)?c ([^>]*)><(?:\w+:)?f[ >/]", source):
        if b't="str"' not in attributes and (place := re.search(rb'\br="(\w+)"', attributes)):  # text may be empty
            line, column = coordinate_to_tuple(place[1].decode())
            rows[line - 1][column - 1] = Unsaved() if rows[line - 1][column - 1] is None else rows[line - 1][column - 1]
    for span in re.findall(rb'mergeCell ref="(\w+:\w+)"', source):
        left, top, _, bottom = range_boundaries(span.decode())
        for row in rows[top:bottom] if left <= width else ():  # downwards only: one across is a title
            row[left - 1] = rows[top - 1][left - 1]
    return list(enumerate(rows, 1))


def read_sheets(data: bytes) -> dict[str, list[NumberedRow]]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MOST_COMPRESSION * len(data):
            raise zipfile.BadZipFile(f"it claims to hold {unpacked:,} bytes")
        check_memory(4.0 * unpacked, "this workbook", "save the sheet as CSV")
        with ignoring(UserWarning, module="openpyxl"):  # styles and extensions that it drops
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return {sheet.title: _rows(sheet, archive) for sheet in book.worksheets}
    except VarlpError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile, zlib and its XML parser through
        raise ModelError(f"this is not a readable xlsx workbook ({error}); save it again as xlsx or CSV") from None


def workbook_table(sheets: dict[str, list[NumberedRow]], layout: Layout, sheet: str | None) -> Table:
    if sheet is not None and sheet not in sheets:
        raise unknown("sheet", sheet, sheets)
    found = {name: find_header(rows, layout) for name, rows in sheets.items() if sheet in (None, name)}
    best = max((score for score, _ in found.values()), default=-1)
    if best < 0:
        raise ModelError("the sheet is empty; give a header and one row for each outcome")
    names = [name for name, (score, _) in found.items() if score == best]
    if len(names) > 1 and best > 0:
        raise ModelError(f"the sheets {listing(names)} each hold a table; choose one with sheet= (--sheet)")
    rows, position = sheets[names[0]], found[names[0]][1]
    table = tabulate(rows[position][1], rows[position + 1 :], "row")
    for index, column in enumerate(table.columns):
        for row, cell in enumerate(column if table.header[index] else ()):
            if isinstance(cell, Unsaved):
                raise ModelError(f"{table.place(row)}, column {table.header[index]!r}: {Unsaved.PROBLEM}")
        if layout.is_label(table.header, index):
            table.columns[index] = list(map(shown, column))
    return table
