"""An inner problem with CVaRs: the best of a union of LPs, one for each choice of thresholds.

Each LP that is solved bounds all the others (see `measures.envelope`). The next is the one at the best policy's own
quantiles, or else where the bound is lowest. The search ends when no threshold can beat the best policy.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from varlp._util import clock
from varlp.backends import Task
from varlp.backends.answer import Answer, Effort
from varlp.measures.costs import Cost
from varlp.measures.envelope import Envelope
from varlp.measures.rows import Proof
from varlp.results.trace import Step
from varlp.settings.base import Unbounded
from varlp.settings.evaluated import Evaluation
from varlp.tolerances import ABSOLUTE

Point = tuple[int, ...]  # a level's index for each tail
FEWEST_SWEPT = 50  # levels on each side of a threshold that a sweep covers, besides twice the policy's spread


class ThresholdSearch:
    """A threshold that could improve the value by less than twice the relative `gap` is left untried."""

    def __init__(self, task: Task, solve: Callable[[Task], Answer], gap: float) -> None:
        self._task, self._solve, self._levels, self._gap = task, solve, task.setting.levels, gap
        self._envelope = Envelope(task.setting, task.rows, task.cost)
        self._parts: list[Proof] = []
        self._steps: list[Step] = []
        self._tried: set[Point] = set()
        self._priced_at: set[Point] = set()
        self._solved: dict[Point, Proof] = {}  # where no sweep bounds the neighbours
        self._best: Answer | None = None
        self._value, self._reach = math.inf, FEWEST_SWEPT

    def _quantiles(self, evaluation: Evaluation) -> Point:
        low, high = (evaluation.quantile(level) for level in (0.05, 0.95))
        if math.isfinite(high - low):
            self._reach = FEWEST_SWEPT + 2 * (self._levels.index(high) - self._levels.index(low))
        return tuple(self._levels.index(evaluation.quantile(tail.alpha)) for tail in self._envelope.tails)

    def _tolerance(self) -> float:
        size = max(abs(self._value), self._task.scale)
        return 0.0 if self._best is None else max(self._task.cost.gap_allowed(size) / 10, 2 * self._gap * size)

    def run(self, hint: tuple[float, ...]) -> Answer:
        task, setting = self._task, self._task.setting
        point = self._quantiles(setting.pool[-1] if setting.pool else setting.evaluate(setting.opening_policy()))
        if len(hint) == len(point):
            point = tuple(map(self._levels.index, hint))
        self._bound_far_thresholds()
        suggested: Point | None = point
        while True:
            suggested = self._try(point) if point == suggested or not self._is_ruled_out(point) else None
            bound, point = self._envelope.least(self._value - self._tolerance())
            decided = task.met is not None and not task.thorough and task.met(self._value) == task.met(bound)
            if suggested is not None and suggested not in self._tried:
                point = suggested
            elif bound >= self._value - self._tolerance() or decided or point in self._tried:
                break
        efforts = [
            sum(getattr(step, name) for step in self._steps)
            for name in ("iterations", "build_seconds", "solver_seconds")
        ]
        last, proof = self._steps[-1], replace(task.rows.no_proof(), parts=tuple(self._parts))
        effort = replace(Effort(last.method, last.rows, last.columns, *efforts), started=task.effort.started)
        if self._best is None:
            return Answer(task.cost, bound, proof, effort, steps=self._steps)
        best = self._best
        answer = Answer(
            task.cost,
            min(bound, self._value),
            proof,
            effort,
            lambda: best.evaluation,
            None,
            best.proof,
            best.has_prices,
        )
        answer.steps, answer.stopped_early = self._steps, decided
        return answer

    def _bound_far_thresholds(self) -> None:
        """Each CVaR on its own, at the two ends of the levels, where it is linear.

        That confines the thresholds to where each could hold. The LPs' own multipliers mix the rows, and say so little
        of far thresholds that an endless range would never be covered.
        """
        rows, count = self._task.rows, len(self._envelope.tails)
        alone = [Proof(unit, infeasible=True) for unit, row in zip(np.eye(len(rows.rows)), rows.rows) if row.cost.tails]
        if count > 1 and self._task.cost.tails:
            alone.append(rows.no_proof())
        for proof, end in itertools.product(alone, (0, self._levels.size - 1)):
            self._priced(proof, (end,) * count)

    def _priced(self, proof: Proof, point: Point, enough: float = -math.inf) -> bool:
        """Bound one LP by given multipliers, in one pass. The bound is kept if it reaches `enough`."""
        thresholds = tuple(map(self._levels.at, point))
        cost, rows = self._envelope.at(thresholds)
        try:
            found = self._task.setting.cheapest(
                rows.lagrangian(cost, proof.multipliers, 0.0 if proof.infeasible else 1.0), rows.never
            )
        except Unbounded:
            return False
        if found is None or not (bound := found.bound - float(proof.multipliers @ rows.rhs)) >= enough:
            return False
        part = Proof(proof.multipliers, found.potentials, infeasible=proof.infeasible, thresholds=thresholds)
        self._add(part, bound)
        self._sweep(part, point)
        return True

    def _is_ruled_out(self, point: Point) -> bool:
        """Whether the nearest LP's multipliers show that this one, which takes many passes, need not be solved."""
        if point in self._priced_at or not self._solved or not self._task.rows.rows:
            return False
        self._priced_at.add(point)
        proof = self._solved[min(self._solved, key=lambda each: math.dist(each, point))]
        if proof.infeasible:
            rows = self._envelope.at(tuple(map(self._levels.at, point)))[1]
            return self._priced(proof, point, 2 * rows.infeasibility_margin(proof) + ABSOLUTE)
        return self._priced(proof, point, self._value - self._tolerance())

    def _try(self, point: Point) -> Point | None:
        """Solve one LP. Returns the quantiles of its policy, if that is the best so far and better still at those."""
        task, thresholds = self._task, tuple(map(self._levels.at, point))
        self._tried.add(point)
        clock.tick(f"threshold {thresholds[0]:.6g}")
        cost, rows = self._envelope.at(thresholds)
        answer = self._solve(replace(task, cost=cost, rows=rows, met=None, effort=Effort()))
        answer.proof = replace(answer.proof, thresholds=thresholds)
        self._add(answer.proof, answer.bound)
        suggested = None
        if answer.feasible and answer.bound <= self._value + self._tolerance():
            value = answer.evaluation.expect(task.cost)
            if value <= self._value + self._tolerance():
                self._best, self._value = answer, value
                own = self._quantiles(answer.evaluation)
                suggested = own if answer.value > value + self._tolerance() or task.rows.tails_with(Cost()) else None
        has_duals = task.method.backend.sweeps and answer.proof.claimed is None
        if has_duals and not (self._sweep(answer.proof, point) and len(point) == 1):
            self._solved[point] = answer.proof
        self._steps.append(answer.effort.step(thresholds[0], math.nan, self._value))
        return suggested

    def _add(self, part: Proof, bound: float | None = None) -> bool:
        if added := self._envelope.add(part, bound):
            self._parts.append(part)
        return added

    def _sweep(self, proof: Proof, point: Point) -> bool:
        """With the same multipliers, bound in one pass the LPs whose thresholds are all moved alike."""
        if not self._envelope.can_sweep(proof):
            return False
        for part in self._parts:
            moves = {self._levels.index(last) - index for last, index in zip(part.thresholds, point) if part.span}
            if len(moves) == 1 and 0 <= min(moves) <= part.span and np.array_equal(part.multipliers, proof.multipliers):
                return True
        down, up = min(self._reach, *point), min(self._reach, self._levels.size - 1 - max(point))
        thresholds = tuple(self._levels.at(index + up) for index in point)
        return bool(down and up) and self._add(replace(proof, thresholds=thresholds, span=down + up, potentials=None))
