"""Gain and bias of a fixed policy: g + h = cost + P h."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array
from varlp._util.lu import solver
from varlp._util.types import Matrix
from varlp.settings.steady.stationary import bordered, lumped, mixes_quickly
from varlp.tolerances import DAMPINGS, EPSILON, LARGEST_BIAS


class Poisson:
    """Each group of states has one closed class.

    If the chain has a trap that it leaves too rarely for floats to hold the bias, the equation is `damped`, as by a
    very slight discount. The result then still ranks the states rightly, but proves little.
    """

    def __init__(self, chain: Matrix, group: Array, anchors: Array, lump: bool = True) -> None:
        """`anchors` has a state of each group's closed class, where the bias is 0."""
        self._chain, self._group, self._anchors = chain, group, anchors
        self._factors: Matrix = None
        self.damped = False
        self._smaller: tuple[Poisson, Matrix, Array] | None = None
        if lump and (lumps := lumped(chain)):
            among, rows, row_of = lumps
            self._smaller = (
                Poisson(among, group[rows.indices[rows.indptr[:-1]]], row_of[anchors], lump=False),
                rows,
                row_of,
            )

    def solve(self, cost: Array) -> tuple[Array, Array]:
        """Each group's gain, and each state's bias."""
        if self._smaller is not None:
            smaller, rows, row_of = self._smaller
            gain, ahead = smaller.solve(rows @ cost)
            self.damped, bias = smaller.damped, cost + ahead[row_of]
            return gain, bias - bias[self._anchors][self._group]
        if self._factors is None and len(self._anchors) == 1 and mixes_quickly(self._chain):
            bias = cost - cost[0]
            for _ in range(40):
                values = cost + self._chain @ bias
                bias, before = values - values[0], bias
                if np.abs(bias - before).max() <= 4 * EPSILON * np.abs(values).max():
                    return values[:1], bias
        matrix, solve = self._factors = self._factors or self._factorise(cost)
        solution = solve(cost)
        solution += solve(cost - matrix @ solution)
        gain = solution[self._anchors]
        solution[self._anchors] = 0
        return gain, solution

    def _factorise(self, cost: Array) -> tuple[Matrix, Matrix]:
        for damping in DAMPINGS:
            self.damped = damping > 0
            # An anchor's bias is 0, so its column is free to carry its group's gain.
            matrix = bordered(self._chain, self._anchors, np.arange(len(cost)), self._anchors[self._group], damping)
            solve = solver(matrix)
            if solve is not None and np.abs(solve(cost)).max() <= LARGEST_BIAS * np.abs(cost).max():
                break
        return matrix, solve
