"""An inner problem with CVaRs: the best of a union of LPs, one for each choice of thresholds.

Each LP that is solved bounds all the others (see `measures.envelope`). The next is the one at the best policy's own
quantiles, or else where the bound is lowest. The search ends when no threshold can beat the best policy.
"""

from __future__ import annotations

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
from varlp.settings.evaluated import Evaluation

Point = tuple[int, ...]  # a level's index for each tail
FEWEST_SWEPT = 50  # levels on each side of a threshold that a sweep covers, besides twice the policy's spread


class ThresholdSearch:
    def __init__(self, task: Task, solve: Callable[[Task], Answer]) -> None:
        self._task, self._solve, self._levels = task, solve, task.setting.levels
        self._envelope = Envelope(task.setting, task.rows, task.cost)
        self._parts: list[Proof] = []
        self._steps: list[Step] = []
        self._tried: set[Point] = set()
        self._best: Answer | None = None
        self._value, self._reach = math.inf, FEWEST_SWEPT

    def _quantiles(self, evaluation: Evaluation) -> Point:
        low, high = (evaluation.quantile(level) for level in (0.05, 0.95))
        if math.isfinite(high - low):
            self._reach = FEWEST_SWEPT + 2 * (self._levels.index(high) - self._levels.index(low))
        return tuple(self._levels.index(evaluation.quantile(tail.alpha)) for tail in self._envelope.tails)

    def _tolerance(self) -> float:
        size = max(abs(self._value), self._task.scale)
        return 0.0 if self._best is None else max(self._task.cost.gap_allowed(size) / 10, 2 * self._task.gap * size)

    def run(self, hint: tuple[float, ...]) -> Answer:
        task, setting = self._task, self._task.setting
        point = self._quantiles(setting.pool[-1] if setting.pool else setting.evaluate(setting.opening_policy()))
        if len(hint) == len(point):
            point = tuple(map(self._levels.index, hint))
        while True:
            suggested = self._try(point)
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
        if task.method.backend.sweeps and answer.proof.claimed is None and 0 < point[0] < self._levels.size - 1:
            self._sweep(answer.proof, point[0])
        self._steps.append(answer.effort.step(thresholds[0], math.nan, self._value))
        return suggested

    def _add(self, part: Proof, bound: float | None = None) -> None:
        if self._envelope.add(part, bound):
            self._parts.append(part)

    def _sweep(self, proof: Proof, index: int) -> None:
        """With the same multipliers, bound the thresholds nearby in one pass."""
        low, high = max(index - self._reach, 0), min(index + self._reach, self._levels.size - 1)
        for part in self._parts:
            last = self._levels.index(part.thresholds[0])
            if part.span and last - part.span <= index <= last and np.array_equal(part.multipliers, proof.multipliers):
                return
        if self._envelope.can_sweep and high > low:
            self._add(replace(proof, thresholds=(self._levels.at(high),), span=high - low, potentials=None))
