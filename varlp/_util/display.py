"""Compact tables, as text and as HTML with every label escaped."""

from __future__ import annotations

import decimal
import html
import math
from collections.abc import Iterable, Sequence

from varlp._util.types import Frame, UserInput
from varlp.tolerances import EPSILON


def cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value + 0.0:.10g}"
    return str(value)


def text_table(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    cells = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), caption: str = "") -> str:
    def escaped(value: object) -> str:
        return html.escape(cell(value)).replace("$", "<span>$</span>")  # Jupyter reads $...$ as mathematics

    def line(tag: str, row: Sequence[object]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escaped(value)}</{tag}>' for value in row) + "</tr>"

    title = f'<caption style="text-align:left;caption-side:top"><b>{escaped(caption)}</b></caption>' if caption else ""
    return f"<table>{title}{line('th', header) if header else ''}{''.join(line('td', row) for row in rows)}</table>"


def html_frame(frame: Frame, caption: str = "", most: int = 12) -> str:
    rows = [tuple(row) for row in frame.head(most).itertuples(index=False)]
    if len(frame) > most:
        rows.append((f"... {len(frame):,} rows",) + ("",) * (frame.shape[1] - 1))
    return html_table(rows, list(frame.columns), caption)


def data_frame(data: UserInput, **options: object) -> Frame:
    """A pandas DataFrame. pandas is slow to import, so it is loaded here, on first use."""
    import pandas

    return pandas.DataFrame(data, **options)


def typable(value: float, side: float, digits: int = 10) -> str:
    """A short number that works when it is typed back: rounded up if `side` is positive, and otherwise down."""
    text = f"{value + 0.0:.{digits}g}"
    if abs(float(text) - value) <= 64 * EPSILON * abs(value):
        return text
    rounded = decimal.Context(digits, decimal.ROUND_CEILING if side > 0 else decimal.ROUND_FLOOR).create_decimal(
        repr(float(value))
    )
    return f"{float(rounded):.{digits}g}"


def counted(number: int, noun: str) -> str:
    """As in "1 step" and "3 steps"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
