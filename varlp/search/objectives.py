"""Optimising any objective on one setting, and breaking its ties by `then`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from varlp.measures import Measure, Probability
from varlp.measures.costs import Cost
from varlp.measures.question import RankedLevels
from varlp.measures.rows import Proof
from varlp.problem import Problem
from varlp.results.policy import Policy
from varlp.results.trace import Step
from varlp.search.inner import Hints, Inner, rows_of
from varlp.search.optimum import Infeasible, Optimum
from varlp.search.quantile import QuantileSearch
from varlp.search.rounded_quantile import rough_limit, rough_policy
from varlp.search.sweeps import Focus


@dataclass
class Search:
    """The outer loops on one setting; `objective.apply` picks one.

    The optimum is thought to be near `expected`, and within `focus`. A `policy_side` result, from rewards rounded
    against the policy, means that only the limit is wanted here.
    """

    inner: Inner
    sign: int
    trace: list[Step]
    initial: Policy | None = None
    focus: Focus = None
    expected: float | None = None
    policy_side: Optimum | None = None

    def _multipliers(self) -> Proof | None:
        """Those of the policy's side, if they are to serve for the limit."""
        rows, side = self.inner.rows, self.policy_side
        if (
            not self.inner.gap
            or side is None
            or side.answer is None
            or rows.tails_with(Cost())
            or side.answer.proof.parts
        ):
            return None
        prices = side.rows.prices((side.answer.price_proof or side.answer.proof).multipliers)
        return Proof(np.array([max(-prices[row.name] * row.sign, 0.0) for row in rows.rows]))

    def quantile(self, alpha: float) -> Optimum:
        inner, ranks = self.inner, RankedLevels(self.inner.setting.levels, alpha, self.sign)
        if inner.gap and (0 < alpha < 1 or not inner.coupled) and not inner.setting.is_relaxation:
            if self.policy_side is None and not inner.setting.optimistic:
                return rough_policy(inner, ranks, self.trace, self.focus, self.expected)
            if (proof := self._multipliers()) is not None and self.focus is not None:
                return rough_limit(inner, ranks, self.trace, self.focus, proof)
        return QuantileSearch(inner, alpha, self.sign, self.trace).run(self.initial, self.focus)

    def expectation(self, measure: Measure) -> Optimum:
        inner, sign = self.inner, self.sign
        cost = measure.cost(inner.setting, -sign)
        if not cost.tails and (proof := self._multipliers()) is not None:
            return Optimum(math.nan, -sign * inner.rows.proven(inner.setting, cost, proof), (proof,))
        answer = inner.solve(cost)
        if not answer.feasible:
            raise Infeasible
        least = answer.value
        if answer.guaranteed and least - answer.bound <= cost.gap_allowed(least):
            least = (least + answer.bound) / 2  # the allowance for trimming is the same on both sides
        value, at_most = -sign * least + 0.0, measure.at_most if isinstance(measure, Probability) else None
        limit = value if least - answer.bound <= cost.gap_allowed(value) else -sign * answer.bound
        steps = [replace(step, value=-sign * step.value) for step in answer.steps]
        self.trace.extend(
            steps
            or [
                answer.effort.step(
                    math.nan if at_most is None else at_most, math.nan if at_most is None else value, value
                )
            ]
        )
        thresholds = answer.price_proof.thresholds if answer.price_proof and cost.tails else ()
        target = thresholds[inner.rows.tails_with(cost).index(cost.tails[0][1])] if thresholds else None
        return Optimum(value, limit, (answer.proof,), answer, inner.rows, target)


def break_ties(inner: Inner, problem: Problem, first: Optimum, trace: list[Step]) -> Optimum:
    """The best policy by `then` among the optimal ones. Its proof's target is the cost attained on the added row."""
    assert problem.then is not None and first.answer is not None
    setting, objective, evaluation = inner.setting, problem.objective, first.answer.evaluation
    attained = evaluation.expect(objective.optimal_cost(setting, problem.sign, first.value))
    rows = objective.kept_optimal(
        setting, rows_of(setting, problem, with_then=True), problem.sign, first.value, attained
    )
    setting.pool.append(evaluation)
    tied, steps = replace(inner, rows=rows, hints=Hints(None, inner.hints.thresholds)), list[Step]()
    second = Search(tied, problem.sign, steps).expectation(problem.then)
    trace.extend(replace(step, value=first.value) for step in steps)
    second.proofs = (replace(second.proofs[0], target=attained),)
    return second
