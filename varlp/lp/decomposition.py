"""Dantzig-Wolfe decomposition: a HiGHS master over the convex hull of points that an oracle supplies.

A point is (objective, row activities). With multipliers m, the oracle's least value of objective + m @ activities,
less m @ rhs, bounds the optimum from below. With the objective left out, a positive bound proves infeasibility.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array
from varlp._util.clock import tick
from varlp.errors import SolverError
from varlp.lp import highs
from varlp.lp.program import Block, LinearProgram
from varlp.tolerances import LP_NOISE, MASTER_GAP, MASTER_OBJECTIVE_SCALE, MASTER_ROW_SCALE, SAME_POINT

W = TypeVar("W")
UNHURRIED_ROUNDS = 4
SMOOTHED_FROM = 3  # rows
TRUSTED_RATIOS = (1.15, 1.5, 2.5, 6.0)  # how far from a guess the multipliers may be, in the first rounds


class Stalled(Exception):
    """Decomposition cannot finish. The text says why."""


class NearlyInfeasible(SolverError):
    """No mixture of the points is feasible, and no bound proves that none is."""


@dataclass(frozen=True)
class Priced(Generic[W]):
    """The oracle's lower bound, what proves it, and a function that yields the point which attains it."""

    bound: float
    witness: W
    point: Callable[[], Array]


@dataclass(frozen=True)
class Decomposed(Generic[W]):
    weights: Array | None  # of the points, in order; None if infeasible
    bound: float
    multipliers: Array  # with `witness`, these prove `bound`, or infeasibility
    witness: W
    stopped_early: bool = False


@dataclass
class Master:
    points: list[Array]
    rhs: Array
    equality: Array
    objective_scale: float  # the size of objective values that matter; 0 if unknown
    options: Mapping[str, object]
    iterations: int = 0
    solver_seconds: float = 0.0

    def scales(self) -> Array:
        largest = np.abs(self.points).max(axis=0)
        wanted = np.abs(np.append(self.objective_scale, self.rhs))
        scales = np.where(wanted > 0, np.maximum(wanted, MASTER_ROW_SCALE * largest), largest)
        return np.where(scales > 0, scales, 1.0)

    def solve(self, feasibility_only: bool) -> tuple[Array, Array, float] | None:
        """Weights, multipliers and objective. The objective of the first phase is the rows' scaled violation."""
        scales, count, rows = self.scales(), len(self.points), len(self.rhs)
        table = (np.array(self.points) / scales).T
        # The weights sum to 1, so each row can be taken from its bound. Similar points then no longer look parallel.
        cost, matrix = table[0], np.vstack([table[1:] - (self.rhs / scales[1:])[:, None], np.ones(count)])
        if feasibility_only:
            slack = np.eye(rows + 1, rows)
            cost, matrix = np.append(np.zeros(count), np.ones(2 * rows)), np.hstack([matrix, slack, -slack])
        relations = np.append(np.where(self.equality, "==", "<="), "==")
        blocks = (Block("row", rows + 1),), (Block("weight", len(cost)),)
        rhs = np.append(np.zeros(rows), 1.0)
        program = LinearProgram("min", cost, sparse.csc_array(matrix), relations, rhs, np.ones(len(cost), int), *blocks)
        began = time.perf_counter()
        found = highs.solve(program, {"presolve": "off", **self.options})
        self.solver_seconds += time.perf_counter() - began
        if found is None or found.duals is None:
            return None
        self.iterations += found.iterations
        unit = 1.0 if feasibility_only else scales[0]
        multipliers = -found.duals[:rows] * unit / scales[1:]
        multipliers = np.where(self.equality, multipliers, np.maximum(multipliers, 0.0))
        weights = np.where(found.x[:count] > LP_NOISE, found.x[:count], 0.0)
        return weights / weights.sum(), multipliers, found.objective * unit

    def add(self, point: Array) -> bool:
        """False if the point is there already, so that another round would only repeat this one."""
        repeated = bool(self.points) and bool(
            np.all(np.abs(self.points - point) <= SAME_POINT * np.abs(point), axis=1).any()
        )
        self.points.append(point)
        return not repeated


class Smoothing:
    """Wentges's remedy for multipliers that swing: price between the master's and the best so far.

    The best one's weight adapts as in Pessoa, Sadykov, Uchoa and Vanderbeck: it falls while the bound still rises
    towards the master's multipliers. After a point that does not cut those off, they are priced as they are.
    """

    def __init__(self) -> None:
        self._weight, self._cut = 0.5, True

    def between(self, best: Array, prices: Array) -> Array:
        return self._weight * best + (1 - self._weight) * prices if self._cut else prices

    def learn(self, ascends: bool, cut: bool) -> None:
        self._weight = max(self._weight - 0.1, 0.0) if ascends else self._weight + 0.1 * (1 - self._weight)
        self._cut = cut


class Decomposition(Generic[W]):
    """`guess` holds multipliers to try first. With a relative `gap` it stops that close to the optimum, and the first
    rounds keep near the guess, since a master with few points gives extreme multipliers."""

    def __init__(
        self, master: Master, oracle: Callable[[float, Array], Priced[W]], guess: Array | None, gap: float
    ) -> None:
        self._master, self._oracle, self._guess, self._gap = master, oracle, guess, gap
        self._best: tuple[float, Array, W] | None = None
        self._smoothing = Smoothing()

    def run(self, settled: Callable[[float, float], bool], most_rounds: float) -> Decomposed[W]:
        """A long run stops early once `settled(value, bound)`."""
        master, guess = self._master, self._guess
        if guess is not None or not master.points:
            master.add(self._priced(np.zeros(len(master.rhs)) if guess is None else guess).point())
        for rounds in itertools.count():
            tick(f"decomposition, {len(master.points)} policies")
            if rounds > most_rounds:
                raise Stalled(f"{rounds:,} rounds did not close its gap")
            found = master.solve(feasibility_only=False)
            if found is None:
                if infeasible := self._seek_feasibility(rounds):
                    return infeasible
                continue
            weights, prices, value = found
            multipliers = self._near_guess(prices, rounds)
            centre = self._best[1] if self._best and multipliers is prices and len(prices) >= SMOOTHED_FROM else None
            if centre is not None:
                multipliers = self._smoothing.between(centre, prices)
            priced = None if self._is_closed(value) else self._priced(multipliers)
            assert self._best is not None
            early = not self._is_closed(value) and rounds >= UNHURRIED_ROUNDS and settled(value, self._best[0])
            if (
                priced is None
                or early
                or self._is_closed(value)
                or not (master.add(priced.point()) or multipliers is not prices)
            ):
                return Decomposed(weights, *self._best, stopped_early=early)
            if centre is not None:
                objective, excess = master.points[-1][0], master.points[-1][1:] - master.rhs
                self._smoothing.learn(excess @ (prices - centre) > 0, objective + prices @ excess < value)
        raise AssertionError

    def _priced(self, multipliers: Array) -> Priced[W]:
        priced = self._oracle(1.0, multipliers)
        bound = priced.bound - float(multipliers @ self._master.rhs)
        if self._best is None or bound > self._best[0]:
            self._best = (bound, multipliers, priced.witness)
        return priced

    def _is_closed(self, value: float) -> bool:
        size = max(abs(value), self._master.objective_scale, MASTER_OBJECTIVE_SCALE * self._master.scales()[0])
        return self._best is not None and value - self._best[0] <= max(MASTER_GAP, self._gap) * size

    def _near_guess(self, wanted: Array, rounds: int) -> Array:
        guess = self._guess
        if guess is None or not self._gap or rounds >= len(TRUSTED_RATIOS):
            return wanted
        ratio = TRUSTED_RATIOS[rounds]
        near = np.where(guess > 0, np.clip(wanted, guess / ratio, guess * ratio), wanted)
        return wanted if np.array_equal(near, wanted) else near

    def _seek_feasibility(self, rounds: int) -> Decomposed[W] | None:
        """Add a point that lessens the violation, or prove that there is none."""
        master, guess = self._master, self._guess
        violated = master.solve(feasibility_only=True)
        assert violated is not None
        _, multipliers, violation = violated
        if guess is not None and self._gap and rounds < len(TRUSTED_RATIOS) and (guess[multipliers != 0] > 0).all():
            master.add(self._priced(np.where(multipliers > 0, guess * TRUSTED_RATIOS[rounds], guess)).point())
            return None
        priced = self._oracle(0.0, multipliers)
        infeasible = Decomposed(None, np.inf, multipliers, priced.witness)
        if priced.bound - multipliers @ master.rhs > max(MASTER_GAP, violation / 100):
            return infeasible
        if master.add(priced.point()):
            return None
        raise NearlyInfeasible("the constraints are within rounding error of infeasible; loosen a bound slightly")
