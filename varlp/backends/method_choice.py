"""The whole LP or decomposition? The choice affects speed only.

Decomposition needs a few rounds for one row, and about the square of the rows' number when they are many. The whole
LP hardly minds the rows, but its time grows faster than its size. benchmarks/constraints.py measures both.
"""

from __future__ import annotations

import math

from varlp.backends.base import Task

LP_UP_TO = 250_000  # non-zeros up to which every inner problem without rows is an LP for HiGHS
SMALL_LP = 5_000  # non-zeros up to which the whole LP wins with any number of rows
LARGEST_FALLBACK = 20_000_000


def entries_of(task: Task) -> float:
    return task.setting.lp_entries(task.cost.terms + task.rows.terms, compact=True)


def patience(task: Task) -> float:
    """How many rounds of decomposition to try before the whole LP; 0 to take that at once."""
    entries, rows = entries_of(task), len(task.rows.rows)
    if entries > LARGEST_FALLBACK:
        return math.inf
    expected = 6 + 2 * rows + rows**2 / 16
    affordable = (entries / SMALL_LP) ** 2 * 6
    round_cost = 1 + (rows / 10) ** 2  # the master LP is dense, and grows with the rows both ways
    return 0 if entries <= SMALL_LP or expected * round_cost > affordable else 10 * max(expected, affordable)
