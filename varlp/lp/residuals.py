"""How far a solver's own solution is from optimal, by the three conditions of LP optimality.

For  min c @ x  subject to  A x (relations) b,  x and its duals y are optimal if x is feasible, the reduced costs
c - A' y and y have the right signs, and c @ x = b @ y. Each residual is the largest violation of one of these,
relative to the size of the LP's numbers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from varlp.lp.program import LinearProgram, Result
from varlp.tolerances import SOLVER_SLACK


class Residuals(NamedTuple):
    """The last two are nan for a solver that gives no duals."""

    primal: float = math.nan  # of a row, over the largest of 1 and its numbers; or of a column's sign
    dual: float = math.nan  # of a reduced cost or a dual's sign, over the largest cost
    gap: float = math.nan  # between the two objectives, over the larger of them or the largest cost

    @property
    def are_small(self) -> bool:
        return not any(each > SOLVER_SLACK for each in self)

    def worst_with(self, other: Residuals) -> Residuals:
        return Residuals(*np.fmax(self, other).tolist())


def residuals_of(program: LinearProgram, result: Result) -> Residuals:
    x = result.x
    entries = program.matrix.tocoo()
    row_size = np.maximum(np.abs(program.rhs), 1.0)
    np.maximum.at(row_size, entries.row, np.abs(entries.data))

    activity = program.matrix @ x
    lower, upper = program.row_bounds()
    off_rows = np.maximum(lower - activity, activity - upper) / row_size
    primal = float(max(off_rows.max(initial=0.0), (-program.signs * x).max(initial=0.0)))
    if result.duals is None:
        return Residuals(primal + 0.0)

    sense = 1 if program.sense == "min" else -1
    unit = cost_unit(program)
    reduced = sense * (program.cost - program.matrix.T @ result.duals)
    off_columns = np.where(program.signs == 0, np.abs(reduced), -program.signs * reduced)
    row_signs = (program.relations == ">=").astype(int) - (program.relations == "<=")
    off_duals = -row_signs * sense * result.duals * row_size
    dual = float(max(off_columns.max(initial=0.0), off_duals.max(initial=0.0))) / unit

    primal_value = float(program.cost @ x)
    dual_value = float(program.rhs @ result.duals)
    gap = abs(primal_value - dual_value) / max(abs(primal_value), abs(dual_value), unit)
    return Residuals(primal + 0.0, dual + 0.0, gap)


def cost_unit(program: LinearProgram) -> float:
    """The largest cost, or 1 if there is none."""
    return float(np.abs(program.cost).max(initial=0.0)) or 1.0
