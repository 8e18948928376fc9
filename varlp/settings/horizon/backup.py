"""One hop of backward induction on a lattice (see `model.post_decision` for hops).

    V(group, z) = min over options of  charge + sum over terms of  weight * V'(source, z + shift)

A *row* holds V(group, ·) in a window of cells; `rows[r]` is (where it begins in the data, its first cell, its length).
Far enough from every threshold V is a straight line, of slope `left` or `right`, so a row is read as those lines
outside its window. Each new row is trimmed to where it differs from them by more than a tolerance. The total's range
grows like T and its spread like √T, so that is a small part.
"""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array
from varlp._util.compiled import Kernel, helper, vector
from varlp._util.vectors import add_four, add_line, add_scaled, add_waiting, fill, keep_least, keep_off_zero, trimmed
from varlp.results.cell_rules import ENDLESS
from varlp.tolerances import PROBABILITY_FLOOR, SAME_VALUE

BLOCK = 1024  # cells at a time: the working rows stay in the first-level cache


@Kernel
def lay_out_values(
    rows: Array, first_option: Array, first_term: Array, source: Array, shift: Array,
    straight: bool, least: int, most: int, out_rows: Array,
) -> tuple[int, int]:  # fmt: skip
    """Fill `out_rows` with the cells, of `least` to `most`, in which each group can bend.

    If both slopes are equal (`straight`), a row of one cell has no bend. Returns the cells, and the cells times terms.
    """
    cells = work = 0
    for group in range(len(first_option) - 1):
        low, high = ENDLESS, -ENDLESS
        begin, end = first_term[first_option[group]], first_term[first_option[group + 1]]
        for term in range(begin, end):
            first, size = rows[source[term], 1] - shift[term], rows[source[term], 2]
            if size > 1 or not straight:
                low, high = min(low, first), max(high, first + size - 1)
        low = min(max(low, least), most)
        size = min(max(high, low), most) - low + 1
        out_rows[group, 0], out_rows[group, 1], out_rows[group, 2] = cells, low, size
        cells, work = cells + size, work + size * (end - begin)
    return cells, work


@helper
def read(data: Array, rows: Array, row: int, cell: int, left: float, right: float) -> float:
    at = cell - rows[row, 1]
    if at < 0:
        return data[rows[row, 0]] + left * at
    beyond = max(at - rows[row, 2] + 1, 0)
    return data[rows[row, 0] + at - beyond] + right * beyond


def _switch(choice: Array, bar: Array, values: Array, option: int, tie: float) -> None:
    for i in range(len(values)):
        better = values[i] < bar[i]
        choice[i] = option if better else choice[i]
        bar[i] = values[i] - tie - SAME_VALUE * abs(values[i]) if better else bar[i]


@vector(_switch)
def switch(choice: Array, bar: Array, values: Array, option: int, tie: float) -> None:
    """Take the option where it is below the `bar`: more than `tie` better than the one held."""
    better = values < bar
    choice[better] = option
    bar[better] = values[better] - tie - SAME_VALUE * np.abs(values[better])


def _next_change(choice: Array, begin: int, held: int) -> int:
    for i in range(begin, len(choice)):
        if choice[i] != held:
            return i
    return len(choice)


@vector(_next_change)
def next_change(choice: Array, begin: int, held: int) -> int:
    return begin + int(np.append(choice[begin:] != held, True).argmax())


@helper
def option_values(
    out: Array, start: int, charge: float, data: Array, rows: Array, left: float, right: float,
    source: Array, weight: Array, shift: Array, begin: int, end: int, places: Array, scales: Array,
) -> None:  # fmt: skip
    """One option's values in the cells from `start`. Terms that are straight there cost one addition.

    Those that fill the block wait in `places` and `scales`, to be added four at a time.
    """
    size, height, slope, waiting = len(out), charge, 0.0, 0
    for term in range(begin, end):
        row, cell = source[term], start + shift[term]
        if cell + size <= rows[row, 1] or cell >= rows[row, 1] + rows[row, 2]:
            height += weight[term] * read(data, rows, row, cell, left, right)
            slope += weight[term] * (left if cell < rows[row, 1] else right)
    fill(out, height)
    if slope != 0:
        add_line(out, 0.0, slope)
    for term in range(begin, end):
        row, cell, scale = source[term], start + shift[term], weight[term]
        a, b = max(rows[row, 1] - cell, 0), min(rows[row, 1] + rows[row, 2] - cell, size)
        at = rows[row, 0] + cell - rows[row, 1]
        if b - a == size:
            places[waiting], scales[waiting], waiting = at, scale, (waiting + 1) % 4
            if waiting == 0:
                add_four(out, data, places, scales)
        elif a < b:
            add_scaled(out[a:b], data[at + a : at + b], scale)
            if a > 0:
                add_line(out[:a], scale * read(data, rows, row, cell, left, right), scale * left)
            if b < size:
                add_line(out[b:], scale * read(data, rows, row, cell + b, left, right), scale * right)
    add_waiting(out, data, places, scales, waiting)


@Kernel
def back_up(
    data: Array, rows: Array, left: float, right: float,
    first_option: Array, order: Array, charge: Array, first_term: Array, source: Array, weight: Array, shift: Array,
    out: Array, out_rows: Array, tolerance: float, tie: float, monotone: bool, part: int, parts: int,
) -> Array:  # fmt: skip
    """Fill and trim the rows laid out in `out_rows`. Options are tried in `order`, the best mean first.

    Returns the operations done, and then, if `tie` is not negative, (group, cell, option) for each cell at which the
    chosen option changes. If V is `monotone`, an option's values in a block lie between those at its ends, which shows
    most options to be no use.
    """
    values, bar, choice = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK, np.int64)
    lowest, highest = np.full(len(order), -np.inf), np.full(len(order), np.inf)
    switches, places, scales = [0], np.empty(4, np.int64), np.empty(4)
    for group in range(part, len(first_option) - 1, parts):
        begin, low, size = out_rows[group, 0], out_rows[group, 1], out_rows[group, 2]
        first, last, held = first_option[group], first_option[group + 1], -1
        for offset in range(0, size, BLOCK):
            count, start = min(BLOCK, size - offset), low + offset
            best, ceiling, so_far = out[begin + offset : begin + offset + count], np.inf, np.inf
            for k in range(first, last if monotone and last - first > 1 and size > 64 else first):
                one = other = charge[order[k]]
                for term in range(first_term[order[k]], first_term[order[k] + 1]):
                    cell = start + shift[term]
                    one += weight[term] * read(data, rows, source[term], cell, left, right)
                    other += weight[term] * read(data, rows, source[term], cell + count - 1, left, right)
                lowest[k], highest[k] = min(one, other), max(one, other)
                ceiling = min(ceiling, highest[k])
            ceiling += max(tie, 0.0) + SAME_VALUE * abs(ceiling)
            fill(best, np.inf)
            if tie >= 0:
                fill(bar[:count], np.inf)
                fill(choice[:count], order[first])
            for k in range(first, last):
                if lowest[k] > ceiling or lowest[k] >= so_far - tolerance:
                    continue
                option, so_far = order[k], min(so_far, highest[k])
                switches[0] += count * (first_term[option + 1] - first_term[option] + 1 + (tie >= 0))
                target = values[:count] if last - first > 1 else best
                term, terms = first_term[option], (first_term[option], first_term[option + 1], places, scales)
                at = start + shift[term] - rows[source[term], 1]
                sure = terms[1] - term == 1 and weight[term] == 1 and charge[option] == 0 and last - first > 1
                if sure and 0 <= at <= rows[source[term], 2] - count:  # its values are a slice of the next row
                    target = data[rows[source[term], 0] + at : rows[source[term], 0] + at + count]
                else:
                    option_values(target, start, charge[option], data, rows, left, right, source, weight, shift, *terms)
                if last - first > 1:
                    keep_least(best, target)
                    if tie >= 0:
                        switch(choice[:count], bar[:count], target, option, tie)
            at = next_change(choice[:count], 0, held) if tie >= 0 else count
            while at < count:
                held = choice[at]
                switches.extend((group, start + at, held))
                at = next_change(choice[:count], at + 1, held)
        row = out[begin : begin + size]
        if tolerance == 0:
            keep_off_zero(row, PROBABILITY_FLOOR)
        a, b = trimmed(row, left, right, tolerance)
        out_rows[group, 0], out_rows[group, 1], out_rows[group, 2] = begin + a, low + a, b - a
    return np.array(switches)
