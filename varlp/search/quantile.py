"""The outer loop for Value-at-Risk, written once for every setting and both senses."""

from __future__ import annotations

import math
from dataclasses import replace

from varlp._util import clock
from varlp.backends.answer import Answer
from varlp.errors import SolverError
from varlp.measures import Mean
from varlp.measures.costs import Cost
from varlp.measures.question import RankedLevels
from varlp.measures.rows import Proof
from varlp.results.policy import Policy
from varlp.results.trace import Step
from varlp.search.inner import Inner
from varlp.search.optimum import Infeasible, Optimum, no_finite_quantile
from varlp.search.spare_probability import sparing_mean
from varlp.search.sweeps import Focus, swept_crossing
from varlp.search.targets import TargetChooser
from varlp.settings.evaluated import Evaluation
from varlp.tolerances import SOLVER_SLACK, TIE

FIRST_STRIDE = 16  # levels, where X is unbounded and nothing is known


def best_mean(inner: Inner, sign: int, thorough: bool = True) -> Answer:
    """Some feasible policy, and the one to return if all have the same VaR. Its prices are those of a constant."""
    setting = inner.setting
    cost = Mean().cost(setting, -sign) if setting.anchor is None else Cost()
    if thorough or inner.rows.tails_with(cost):  # a search over thresholds could stop before any is feasible
        answer = inner.solve(cost)
    else:
        answer = inner.solve(cost, met=lambda _: True, thorough=False)
    if not answer.feasible:
        raise Infeasible
    answer.price_proof, inner.hints.multipliers = replace(inner.rows.no_proof(), avoiding=True), None
    return answer


def rank_reached(ranks: RankedLevels, evaluation: Evaluation) -> int:
    """Of a policy's VaR. Where that lies in a far tail which was not followed, nothing is known to be reached."""
    lower, upper = evaluation.law.pooled
    unseen = ranks.alpha < lower if ranks.sign > 0 else 1 - ranks.alpha < upper
    return 0 if unseen else ranks.rank(evaluation.quantile(ranks.alpha))


class QuantileSearch:
    """Ranks up to `reached` have a policy; those from `refuted` on have a proof that there is none.

    On a rounded or relaxed setting, ranks in between may stay `undecided`.
    """

    def __init__(self, inner: Inner, alpha: float, sign: int, trace: list[Step]) -> None:
        self._inner, self._setting, self._trace = inner, inner.setting, trace
        self._ranks = RankedLevels(inner.setting.levels, alpha, sign)
        self.reached, self.refuted, self._undecided = 0, self._ranks.size, list[int]()
        self._best: tuple[int, Answer] | None = None
        self._proof: Proof | None = None
        self._swept = False  # whether a sweep has told where the optimum is
        self._targets, self._stride = TargetChooser(self._ranks), FIRST_STRIDE

    def run(self, initial: Policy | None, focus: Focus) -> Optimum:
        """`focus` holds two values between which the optimum is expected."""
        self._targets.as_in_paper, search = initial is not None, self._inner.method.search
        first = self._begin(initial, focus)
        if search == "enumerate" and self._setting.anchor is None:
            for rank in range(1, self._ranks.size):
                self._ask(rank)
        elif search == "improve" and initial is None and first > self.reached:
            self._ask(first)
            if self._swept and self.reached == first and first + 1 < self.refuted:
                self._ask(first + 1)
        while (goal := self._next_goal(search)) is not None:
            self._ask(goal)
        return self._finish()

    def _begin(self, initial: Policy | None, focus: Focus) -> int:
        """Find a first policy and, if a sweep or the focus tells, the rank to ask about first."""
        inner, setting = self._inner, self._setting
        self._narrow()
        if inner.coupled:
            self._take_best_mean(thorough=False)
        crossing = swept_crossing(setting, self._ranks, focus) if inner.by_dp else None
        if (
            initial is not None
            or not (inner.coupled or focus or crossing)
            or (setting.anchor is not None and not crossing)
        ):
            self._open(initial or setting.opening_policy())
        if setting.anchor is not None and not self.reached and not crossing:
            self._ask(1)
        if crossing:
            self._swept = initial is None
            return crossing.rank
        return min(map(self._ranks.rank, focus)) if focus else 0

    def _next_goal(self, search: str) -> int | None:
        low, high = self.reached, min([self.refuted, *(rank for rank in self._undecided if rank > self.reached)])
        if high - low <= 1:
            low, high = max([self.reached, *self._undecided]), self.refuted
        if high - low <= 1:
            return None
        goal = self._targets.next_goal(low, high) if search == "improve" and not self._undecided else (low + high) // 2
        goal = min(max(goal, low + 1), high - 1)
        return goal if self._setting.anchor is None else self._within_reach(goal, low, high)

    def _within_reach(self, goal: int, low: int, high: int) -> int | None:
        """Where X is unbounded, stride outwards from what is known, since far targets cost more."""
        centre = min(max(self._ranks.rank(self._setting.anchor or 0.0), low), high)
        near = min(max(goal, centre - self._stride), centre + self._stride)
        self._stride *= 2 if near != goal else 1
        hopeless = self._stride > 4 * self._setting.search_reach(self._ranks.alpha) + 4 * FIRST_STRIDE
        return None if hopeless and near != goal and high - low > 2**20 else near

    def _narrow(self) -> None:
        ends = [self._value(self.reached), self._value(self.refuted - 1)]
        if self._inner.coupled and self._best is None:
            ends[0] = -self._ranks.sign * math.inf  # not even feasibility is known yet
        clock.current().narrow(*ends[:: self._ranks.sign])
        clock.tick()

    def _value(self, rank: int) -> float:
        return self._setting.finite_or_infinite(self._ranks.value(rank))

    def _rank_of(self, answer: Answer) -> int:
        return rank_reached(self._ranks, answer.evaluation)

    def _take_best_mean(self, thorough: bool = True) -> None:
        answer = best_mean(self._inner, self._ranks.sign, thorough)
        self._best, self.reached = (0, answer), max(self.reached, self._rank_of(answer))
        self._trace.append(answer.effort.step(math.nan, math.nan, self._value(self.reached)))
        self._narrow()

    def _open(self, policy: Policy) -> None:
        inner, evaluation = self._inner, self._setting.evaluate(policy)
        self._targets.opening = evaluation.law
        if inner.method.hook is None and not inner.deterministic and not inner.rows.broken(evaluation):
            self.reached = max(self.reached, rank_reached(self._ranks, evaluation))
            self._narrow()

    def _ask(self, goal: int) -> None:
        question, leap = self._ranks.question(goal), 0
        target = question.target
        clock.tick(f"target {target:.6g}")
        answer = self._inner.ask(question, thorough=goal <= self.reached)
        closed = abs(answer.estimate - answer.bound) <= TIE * question.tail
        clear = (
            question.met(answer.estimate)
            if answer.guaranteed
            else closed and question.met(answer.estimate + SOLVER_SLACK)
        )
        if clear and (self._swept or not self._targets.wants_evaluation(question.probability(answer.estimate))):
            cost, self.reached, self._best = answer.estimate, max(self.reached, goal), (goal, answer)
        elif (question.met(answer.bound) or goal <= self.reached) and question.met(answer.value):
            leap = self._rank_of(answer) - goal
            cost, self.reached, self._best = answer.value, max(self.reached, goal + max(leap, 0)), (goal, answer)
            self.refuted = max(self.refuted, self.reached + 1) if self._setting.is_approximate else self.refuted
        else:
            cost = answer.bound
            self._not_reached(goal, answer)
        probability = question.probability(cost) if math.isfinite(cost) else math.nan
        self._targets.record(target, probability, leap)
        self._trace.append(
            answer.effort.step(self._setting.finite_or_infinite(target), probability, self._value(self.reached))
        )
        self._narrow()

    def _not_reached(self, goal: int, answer: Answer) -> None:
        question = self._ranks.question(goal)
        if self._inner.rows.rules_out(question, answer.bound, answer.proof) and goal > self.reached:
            if goal < self.refuted:
                self.refuted, self._proof = goal, replace(answer.proof, target=question.target)
        elif self._setting.is_approximate:
            self._undecided.append(goal)
        else:
            raise SolverError(
                f"at the target {question.target:.10g} the best probability is within the solver's "
                "precision of "
                "alpha, so neither side is proven; move alpha slightly, or use backend='highs'"
            )

    def _finish(self) -> Optimum:
        """The policy and its prices come from the optimum's own inner problem, even if an earlier one jumped there."""
        if self._setting.anchor is not None and not (self.reached and math.isfinite(self._value(self.reached))):
            raise no_finite_quantile()
        if self._best is None or self._best[0] != self.reached or self._best[1].stopped_early:
            self._ask(self.reached) if self.reached else self._take_best_mean()
        if self._best is None:
            self._take_best_mean()
        assert self._best is not None
        (goal, answer), rank = self._best, self.reached
        if goal != rank and self._setting.is_approximate:
            rank = self._rank_of(answer)
        question = self._ranks.question(rank)
        if self._inner.by_dp and answer.guaranteed and goal == rank > 0 and (slack := question.slack(answer.estimate)):
            answer = sparing_mean(self._inner, answer, slack)
        proofs = () if self._proof is None else (self._proof,)
        return Optimum(
            self._value(rank), self._value(self.refuted - 1), proofs, answer, self._inner.rows, question.target
        )
