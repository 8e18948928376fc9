"""The inner problems of one search: a setting and rows, with the backend that solves them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from varlp._util.arrays import Array
from varlp.backends import Method, Task
from varlp.backends.answer import Answer, Effort
from varlp.backends.decomposed import by_decomposition
from varlp.backends.dynamic import from_cheapest
from varlp.backends.hooks import with_hook
from varlp.backends.milp import solve_deterministic
from varlp.errors import SolverError
from varlp.measures import Measure
from varlp.measures.costs import Cost
from varlp.measures.question import Question
from varlp.measures.rows import Rows
from varlp.problem import Problem
from varlp.search.thresholds import ThresholdSearch
from varlp.settings.base import Setting


def rows_of(setting: Setting, problem: Problem, with_then: bool = False) -> Rows:
    rows = Rows()
    for name, constraint in problem.constraints.items():
        rows = constraint.added_to(rows, setting, name)
    unfinished = setting.finishing()
    return rows.avoiding(unfinished) if unfinished and problem.needs_arrival(setting.mdp, with_then) else rows


@dataclass
class Hints:
    """What earlier inner problems suggest for the next: multipliers, and the CVaRs' thresholds."""

    multipliers: Array | None = None
    thresholds: tuple[float, ...] = ()


@dataclass
class Inner:
    """With a `gap`, rewards are rounded and passes are costly, so each problem is solved only that closely.

    A `threshold_gap` does the same for the search over a CVaR's thresholds alone.
    `restate` turns a measure in a user's hook into one on the setting's model.
    """

    setting: Setting
    rows: Rows
    method: Method
    deterministic: bool = False
    gap: float = 0.0
    hints: Hints = field(default_factory=Hints)
    restate: Callable[[Measure], Measure] = lambda measure: measure
    threshold_gap: float = 0.0

    def under(self, rows: Rows) -> Inner:
        return replace(self, rows=rows)

    @property
    def coupled(self) -> bool:
        return bool(self.rows) or self.method.hook is not None

    @property
    def by_dp(self) -> bool:
        """Whether dynamic programming finds each optimum, so that one sweep may serve many targets."""
        return not self.coupled and self.method.backend.sweeps

    def ask(self, question: Question, thorough: bool = True) -> Answer:
        """Unless `thorough`, a long decomposition may stop once the answer is plain."""
        if question.needs_never and not (self.by_dp and self.setting.exact_support):
            answer = self.under(self.rows.avoiding(question.event)).solve(Cost())
            bound, proof = 0.0 if answer.feasible else math.inf, replace(answer.proof, avoiding=True)
            return replace(answer, cost=question.cost, bound=bound, proof=proof, price_proof=None)
        if not question.needs_a_chance:
            return self.solve(question.cost, question.tail, question.met, thorough)
        task = Task(self.setting, self.rows, question.cost, self.method, effort=Effort("support"))
        answer = from_cheapest(task, self.setting.likeliest(question.event))
        if not self.coupled or not question.met(answer.bound):
            return answer
        if self.method.hook is not None:
            raise SolverError("with a hook, solver noise hides what is merely possible; use an alpha inside (0, 1)")
        self.setting.pool.append(answer.evaluation)
        if self.deterministic or not self.rows.rows or self.rows.tails_with(Cost()):
            return self.solve(question.cost, -answer.value, question.met)
        task.effort.method = "support, by "
        return by_decomposition(replace(task, scale=-answer.value), {})  # which keeps tiny probabilities

    @cached_property
    def _can_avoid_never(self) -> bool:
        return self.rows.never is None or self.setting.bound(Cost(), self.rows.never, None) < math.inf

    def solve(
        self, cost: Cost, scale: float = 0.0, met: Callable[[float], object] | None = None, thorough: bool = True
    ) -> Answer:
        """The least cost. The arguments are those of `Task`."""
        task = Task(self.setting, self.rows, cost, self.method, scale, met, thorough, self.gap)
        if not self._can_avoid_never:
            return Answer(cost, math.inf, replace(self.rows.no_proof(), infeasible=True), Effort("support"))
        if not self.rows.tails_with(cost):
            return self._solve_fixed(task)
        answer = ThresholdSearch(task, self._solve_fixed, max(self.gap, self.threshold_gap)).run(self.hints.thresholds)
        if answer.price_proof is not None:
            self.hints.thresholds = answer.price_proof.thresholds
        return answer

    def _solve_fixed(self, task: Task) -> Answer:
        if self.deterministic and task.rows.rows:
            return solve_deterministic(task)
        if self.method.hook is not None:
            return with_hook(task, self.restate)
        guess = self.hints.multipliers
        answer = self.method.backend.solve(
            replace(task, guess=guess) if guess is not None and len(guess) == len(task.rows.rows) else task
        )
        if answer.feasible and answer.proof.multipliers.any():
            self.hints.multipliers = answer.proof.multipliers
        return answer
