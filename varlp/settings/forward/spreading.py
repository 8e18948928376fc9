"""One step of the forward pass on a lattice.

A *row* holds one state's probabilities in a window of cells; `rows[r]` is (where it begins in the data, its first cell,
its length). If a second total is recorded, row r is the state r % n_states with that total's (r // n_states)-th cell.
"""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array
from varlp._util.compiled import Kernel
from varlp._util.vectors import add_scaled, fill, keep_off_zero, negligible_length, total
from varlp.results.cell_rules import ENDLESS
from varlp.tolerances import PROBABILITY_FLOOR


@Kernel
def lay_out_masses(
    rows: Array, first: Array, begin: Array, end: Array, pair: Array,
    first_term: Array, target: Array, shift: Array, floor: int, ceiling: int, out_rows: Array,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Fill `out_rows` with the windows that get probability, within the cells `floor` to `ceiling`.

    `target` is each term's row, from the second total's first cell. Returns the cells in all, the slices and cells to
    be moved, and a rule in use whose action is not allowed, or -1.
    """
    n_states, slices, work = len(first) - 1, 0, 0
    out_rows[:, 1], out_rows[:, 2] = ENDLESS, -ENDLESS
    for row in np.flatnonzero(rows[:, 2]):
        state = row % n_states
        for rule in range(first[state], first[state + 1]):
            low, high = max(begin[rule], rows[row, 1]), min(end[rule], rows[row, 1] + rows[row, 2])
            if low >= high:
                continue
            if pair[rule] < 0:
                return 0, 0, 0, rule
            for term in range(first_term[pair[rule]], first_term[pair[rule] + 1]):
                to, a, b = (
                    row - state + target[term],
                    max(low + shift[term], floor),
                    min(high + shift[term], ceiling + 1),
                )
                slices, work = slices + 1, work + high - low
                if a < b:
                    out_rows[to, 1], out_rows[to, 2] = min(out_rows[to, 1], a), max(out_rows[to, 2], b)
    cells = 0
    for new in range(len(out_rows)):
        out_rows[new, 0], out_rows[new, 2] = cells, max(out_rows[new, 2] - out_rows[new, 1], 0)
        cells += out_rows[new, 2]
    return cells, slices, work, -1


@Kernel
def spread_masses(
    data: Array, rows: Array, first: Array, begin: Array, end: Array, pair: Array, share: Array,
    first_term: Array, target: Array, weight: Array, shift: Array, floor: int, ceiling: int,
    out: Array, out_rows: Array, pooled: Array, usage: Array, factor: float, negligible: float, part: int, parts: int,
) -> float:  # fmt: skip
    """Move the probability, add `factor` times each pair's use to `usage`, and return how much was moved.

    What lands outside `floor` to `ceiling` goes to `pooled[side, 0]` by state, and its first moment to `pooled[side,
    1]`. Each end of a row then loses up to `negligible`; if that is 0, nothing possible ever underflows.
    """
    n_states, moved = len(first) - 1, 0.0
    filled = np.flatnonzero(out_rows[part::parts, 2]) * parts + part
    for to in filled:
        fill(out[out_rows[to, 0] : out_rows[to, 0] + out_rows[to, 2]], 0.0)
    for row in np.flatnonzero(rows[:, 2]):
        state, origin = row % n_states, rows[row, 0] - rows[row, 1]
        for rule in range(first[state], first[state + 1]):
            low, high = max(begin[rule], rows[row, 1]), min(end[rule], rows[row, 1] + rows[row, 2])
            if low >= high:
                continue
            if state % parts == part:
                used = share[rule] * total(data[origin + low : origin + high])
                usage[pair[rule]] += factor * used
                moved += used
            for term in range(first_term[pair[rule]], first_term[pair[rule] + 1]):
                to, by, scale = row - state + target[term], shift[term], share[rule] * weight[term]
                if to % parts != part:
                    continue
                a = min(max(low, floor - by), high)
                b = max(min(high, ceiling + 1 - by), a)
                if a < b:
                    at = out_rows[to, 0] + a + by - out_rows[to, 1]
                    add_scaled(out[at : at + b - a], data[origin + a : origin + b], scale)
                for cell in range(low, a):
                    pooled[0, 0, to] += scale * data[origin + cell]
                    pooled[0, 1, to] += scale * data[origin + cell] * (cell + by)
                for cell in range(b, high):
                    pooled[1, 0, to] += scale * data[origin + cell]
                    pooled[1, 1, to] += scale * data[origin + cell] * (cell + by)
    for to in filled:
        masses = out[out_rows[to, 0] : out_rows[to, 0] + out_rows[to, 2]]
        if negligible == 0:
            keep_off_zero(masses, PROBABILITY_FLOOR)
        left = negligible_length(masses, negligible)
        out_rows[to, 0], out_rows[to, 1] = out_rows[to, 0] + left, out_rows[to, 1] + left
        out_rows[to, 2] -= left + negligible_length(masses[left:][::-1], negligible)
    return moved
