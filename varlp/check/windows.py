"""V(s, ·) on a lattice, as a window of cells with a straight line on each side.

Beyond all thresholds and all edges of a policy V is exactly such a line, and one backup keeps that so. Trimming the
window where V is within a tolerance of the lines changes it by at most twice that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array
from varlp._util.compiled import Kernel, Workers, helper
from varlp._util.limits import check_memory
from varlp._util.vectors import add_four, add_line, add_scaled, add_waiting, fill, keep_least, keep_off_zero, trimmed
from varlp.model.post_decision import Hop
from varlp.results.cell_rules import ENDLESS
from varlp.tolerances import PROBABILITY_FLOOR

PIECE = 1024  # cells at a time, to stay in the cache
TERM_STEPS = 8.0  # microseconds for the interpreter to add one term to one piece


class Options(NamedTuple):
    """Group g has the options first[g] to first[g + 1]. Each is a `pair`, open in the cells `begin` to `end` - 1.

    The group's value is the least of them if `minimise`, and otherwise their sum by `share`.
    """

    first: Array
    begin: Array
    end: Array
    pair: Array
    share: Array
    minimise: bool

    @classmethod
    def of(cls, hop: Hop) -> Options:
        count = len(hop.options)
        return cls(
            hop.first_option, np.full(count, -ENDLESS), np.full(count, ENDLESS), hop.options, np.ones(count), True
        )


@helper
def add_row(
    out: Array, start: int, scale: float, data: Array, at: int, low: int, size: int, left: float, right: float
) -> None:
    """out[i] += scale * V(start + i), where data[at:] holds V on the `size` cells from `low`."""
    a, b = min(max(low - start, 0), len(out)), min(max(low + size - start, 0), len(out))
    if a > 0 and (data[at] != 0 or left != 0):
        add_line(out[:a], scale * (data[at] + left * (start - low)), scale * left)
    if a < b:
        add_scaled(out[a:b], data[at + start + a - low : at + start + b - low], scale)
    if b < len(out) and (data[at + size - 1] != 0 or right != 0):
        add_line(out[b:], scale * (data[at + size - 1] + right * (start + b - low - size + 1)), scale * right)


@helper
def value_range(
    first_cell: int, last_cell: int, charge: float, a: int, b: int, source: Array, weight: Array, shift: Array,
    data: Array, rows: Array, left: float, right: float,
) -> tuple[float, float]:  # fmt: skip
    """The lesser and greater of the values, at two cells, of the option with the terms `a` to `b` - 1."""
    one = other = charge
    for term in range(a, b):
        at, low, last = rows[source[term], 0], rows[source[term], 1] - shift[term], rows[source[term], 2] - 1
        i, j = first_cell - low, last_cell - low
        one += weight[term] * (data[at + min(max(i, 0), last)] + left * min(i, 0) + right * max(i - last, 0))
        other += weight[term] * (data[at + min(max(j, 0), last)] + left * min(j, 0) + right * max(j - last, 0))
    return min(one, other), max(one, other)


@Kernel
def check_windows(
    rows: Array, first: Array, begin: Array, end: Array, pair: Array, first_term: Array, source: Array, shift: Array,
    straight: bool, least: int, most: int, out_rows: Array,
) -> tuple[int, int]:  # fmt: skip
    """Each group's (place in the data, first cell, length): where it can bend. Returns the cells, and the work."""
    cells = work = 0
    for group in range(len(first) - 1):
        low, high = ENDLESS, -ENDLESS
        for option in range(first[group], first[group + 1]):
            if begin[option] > -ENDLESS:
                low, high = min(low, begin[option] - 1), max(high, begin[option])
            for term in range(first_term[max(pair[option], 0)], first_term[pair[option] + 1]):
                a, size = rows[source[term], 1] - shift[term], rows[source[term], 2]
                if (size > 1 or not straight) and a < end[option] and a + size > begin[option]:
                    low, high = min(low, max(a, begin[option])), max(high, min(a + size, end[option]) - 1)
                    work += min(a + size, end[option]) - max(a, begin[option])
        low = min(max(low, least), most)
        out_rows[group, 0], out_rows[group, 1], out_rows[group, 2] = cells, low, min(max(high, low), most) - low + 1
        cells += out_rows[group, 2]
    return cells, work


@Kernel
def check_backup(
    data: Array, rows: Array, left: float, right: float, first: Array, begin: Array, end: Array, pair: Array,
    share: Array, minimise: bool, charge: Array, first_term: Array, source: Array, weight: Array, shift: Array,
    out: Array, out_rows: Array, tolerance: float, monotone: bool, part: int, parts: int,
) -> None:  # fmt: skip
    """If V is `monotone`, an option whose ends in a piece are both above another's is nowhere the least there."""
    scratch, places, scales, lowest = np.empty(PIECE), np.empty(4, np.int64), np.empty(4), np.full(len(pair), -np.inf)
    for group in range(part, len(first) - 1, parts):
        place, low, size = out_rows[group, 0], out_rows[group, 1], out_rows[group, 2]
        row, compares = out[place : place + size], monotone and minimise and first[group + 1] - first[group] > 1
        fill(row, np.inf if minimise else 0.0)
        for piece in range(low, low + size, PIECE):
            after, ceiling = min(piece + PIECE, low + size), np.inf
            for option in range(first[group], first[group + 1] if compares and size > 64 else 0):
                terms = first_term[pair[option]], first_term[pair[option] + 1], source, weight, shift
                ends = value_range(piece, after - 1, charge[pair[option]], *terms, data, rows, left, right)
                lowest[option], ceiling = ends[0], min(ceiling, ends[1])
            for option in range(first[group], first[group + 1]):
                chosen, start, stop = pair[option], max(begin[option], piece), min(end[option], after)
                if start >= stop or lowest[option] > ceiling:
                    continue
                values = scratch[: stop - start]
                a, b, waiting = first_term[max(chosen, 0)], first_term[chosen + 1], 0
                at = start + shift[a] - rows[source[a], 1]
                if (
                    b - a == 1
                    and weight[a] == 1
                    and charge[chosen] == 0
                    and 0 <= at <= rows[source[a], 2] - len(values)
                ):
                    values, b = data[rows[source[a], 0] + at : rows[source[a], 0] + at + len(values)], a
                else:
                    fill(values, charge[chosen] if chosen >= 0 else np.inf)  # an action that is not allowed fails
                for term in range(a, b):
                    to, cell = source[term], start + shift[term]
                    if not 0 <= cell - rows[to, 1] <= rows[to, 2] - len(values):
                        add_row(values, cell, weight[term], data, rows[to, 0], rows[to, 1], rows[to, 2], left, right)
                        continue
                    places[waiting], scales[waiting] = rows[to, 0] + cell - rows[to, 1], weight[term]
                    waiting = (waiting + 1) % 4
                    if waiting == 0:
                        add_four(values, data, places, scales)
                add_waiting(values, data, places, scales, waiting)
                if minimise:
                    keep_least(row[start - low : start - low + len(values)], values)
                elif share[option] > 0:
                    add_scaled(row[start - low : start - low + len(values)], values, share[option])
        if tolerance == 0:
            keep_off_zero(row, PROBABILITY_FLOOR)
        a, b = trimmed(row, left, right, tolerance)
        out_rows[group, 0], out_rows[group, 1], out_rows[group, 2] = place + a, low + a, b - a


class ValueTable(Workers):
    """It starts as one row: the `values` from the cell `low`."""

    def __init__(self, values: Array, low: int, slopes: list[float], tolerance: float, monotone: bool) -> None:
        super().__init__()
        self._data, self._spare, self._rows = values, np.empty(0), np.array([[0, low, len(values)]])
        self._slopes, self._tolerance, self._monotone = slopes, float(tolerance), monotone

    def back_up(
        self, hop: Hop, shift: Array, options: Options, charge: Array, least: int, most: int, to_go: int
    ) -> None:
        """Replace the table by that of the hop's groups, for the cells `least` to `most` that runs can be in."""
        rows, terms, straight = (
            np.empty((len(options.first) - 1, 3), np.int64),
            len(shift),
            self._slopes[0] == self._slopes[1],
        )
        plan = check_windows.for_steps(terms, TERM_STEPS * terms * to_go)
        cells, work = plan(self._rows, *options[:4], hop.first_term, hop.source, shift, straight, least, most, rows)
        if cells > len(self._spare):
            check_memory(24.0 * cells, f"checking {cells:,} augmented states", "use a coarser resolution")
            self._spare = np.empty(cells + cells // 4)
        arrays = hop.first_term, hop.source, hop.weight, shift, self._spare, rows
        self.run(
            check_backup,
            TERM_STEPS * (terms + work / PIECE),
            work,
            self._data,
            self._rows,
            *self._slopes,
            *options,
            charge,
            *arrays,
            self._tolerance,
            self._monotone,
        )
        self._data, self._spare, self._rows = self._spare, self._data, rows

    def row(self, state: int, start: int, count: int) -> Array:
        values = np.zeros(count)
        add_row(values, start, 1.0, self._data, *self._rows[state], *self._slopes)
        return values
