"""The whole LP or decomposition? The choice affects speed only.

Decomposition needs about six rounds for each row. The whole LP's time grows with the square of its size, and with the
rows that touch most columns. Sparse rows on a problem of means cost it little. benchmarks/constraints.py measures both.
"""

from __future__ import annotations

import math

import numpy as np

from varlp.backends.base import Task
from varlp.measures.costs import Cost

LP_UP_TO = 250_000  # non-zeros up to which every inner problem without rows is an LP for HiGHS
SMALL_LP = 5_000  # non-zeros up to which the whole LP wins with any number of rows
LARGEST_FALLBACK = 20_000_000
ROUNDS_PER_ROW = 6
FEW_ROWS = 10  # up to here, decomposition is cheap enough to remove even the noise that the tolerances allow


def entries_of(task: Task) -> float:
    return task.setting.lp_entries(task.cost.payoff + task.rows.payoff, compact=True)


def _density(cost: Cost) -> float:
    """The share of the columns that a row touches."""
    if cost.payoff or cost.per_use is None:
        return 1.0
    return float(np.count_nonzero(cost.per_use)) / len(cost.per_use)


def patience(task: Task) -> float:
    """How many rounds of decomposition to try before the whole LP; 0 to take that at once."""
    entries = entries_of(task)
    rows = len(task.rows.rows)
    if entries > LARGEST_FALLBACK:
        return math.inf
    full_rows = sum(_density(row.cost) for row in task.rows.rows)
    are_many_and_sparse = not task.cost.payoff and rows > FEW_ROWS and full_rows < rows / 10
    if entries <= SMALL_LP or are_many_and_sparse:
        return 0
    expected = ROUNDS_PER_ROW * (1 + rows)
    round_cost = 1 + (rows / 100) ** 2  # the master LP is dense, and grows with the rows both ways
    affordable = ROUNDS_PER_ROW * (entries / SMALL_LP) ** 2 * (1 + (full_rows / 9) ** 2) / 4
    return 0 if expected * round_cost > affordable else 10 * max(expected, affordable)
