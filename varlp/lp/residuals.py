"""How far a solver's own solution is from optimal, by the three conditions of LP optimality.

For  min c @ x  subject to  A x (relations) b,  x and its duals y are optimal if x is feasible, the reduced costs
c - A' y and y have the right signs, and c @ x = b @ y. Each residual is the largest violation of one of these,
relative to the numbers in its own row or column, so that neither a tiny row nor one huge cost can hide it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array
from varlp.lp.program import LinearProgram, Result
from varlp.tolerances import SOLVER_SLACK


class Residuals(NamedTuple):
    """The last two are nan for a solver that gives no duals."""

    primal: float = math.nan  # of a row, over the largest of its numbers; or of a column's sign
    dual: float = math.nan  # of a reduced cost, over the size of its terms; or of a dual's sign
    gap: float = math.nan  # between the two objectives, over the larger of them

    @property
    def are_small(self) -> bool:
        return not any(each > SOLVER_SLACK for each in self)

    def worst_with(self, other: Residuals) -> Residuals:
        return Residuals(*np.fmax(self, other).tolist())


def residuals_of(program: LinearProgram, result: Result) -> Residuals:
    """Nothing on the dual side is measured against less than the typical cost, since an optimum may well be 0."""
    x = result.x
    y = result.duals
    row_size = _row_sizes(program)
    off_rows = _violations(program, x) / row_size
    primal = float(max(off_rows.max(initial=0.0), (-program.signs * x).max(initial=0.0)))
    if y is None:
        return Residuals(primal + 0.0)

    sense = 1 if program.sense == "min" else -1
    typical = typical_cost(program)
    reduced = sense * (program.cost - program.matrix.T @ y)
    column_size = np.maximum(np.maximum(np.abs(program.cost), abs(program.matrix).T @ np.abs(y)), typical)
    off_columns = np.where(program.signs == 0, np.abs(reduced), -program.signs * reduced) / column_size
    row_signs = (program.relations == ">=").astype(int) - (program.relations == "<=")
    off_duals = -row_signs * sense * y * row_size / typical
    dual = float(max(off_columns.max(initial=0.0), off_duals.max(initial=0.0)))

    primal_value = float(program.cost @ x)
    dual_value = float(program.rhs @ y)
    gap = abs(primal_value - dual_value) / max(abs(primal_value), abs(dual_value), typical)
    return Residuals(primal + 0.0, dual + 0.0, gap)


def misses_a_bound(program: LinearProgram, x: Array, first_row: int) -> bool:
    """Whether some row from `first_row` on is violated by more than a solver's tolerance of its right-hand side."""
    is_missed = _violations(program, x) > SOLVER_SLACK * np.abs(program.rhs)
    return bool(is_missed[first_row:].any())


def _violations(program: LinearProgram, x: Array) -> Array:
    activity = program.matrix @ x
    lower, upper = program.row_bounds()
    return np.maximum(lower - activity, activity - upper)


def _row_sizes(program: LinearProgram) -> Array:
    """The largest number in each row, or 1 if all are 0."""
    entries = program.matrix.tocoo()
    sizes = np.abs(program.rhs).astype(float)
    np.maximum.at(sizes, entries.row, np.abs(entries.data))
    return np.where(sizes > 0, sizes, 1.0)


def typical_cost(program: LinearProgram) -> float:
    """The median size of the costs that are not 0.

    It is at least 1, or the largest cost if that is less, since below this a solver's tolerances are absolute.
    """
    sizes = np.abs(program.cost[program.cost != 0])
    median = float(np.quantile(sizes, 0.5, method="lower")) if len(sizes) else 0.0
    return max(median, min(cost_unit(program), 1.0))


def cost_unit(program: LinearProgram) -> float:
    """The largest cost, or 1 if there is none."""
    return float(np.abs(program.cost).max(initial=0.0)) or 1.0
