"""Value-at-Risk on rounded rewards, where passes are costly and the last level does not matter.

Against the policy, only a good policy is wanted. In its favour, only a bound is: any multipliers give one, and those
of the policy's side are nearly the best.
"""

from __future__ import annotations

import math
from dataclasses import replace

from varlp._util import clock
from varlp.backends.answer import Answer, Effort
from varlp.measures.question import RankedLevels
from varlp.measures.rows import Proof
from varlp.results.trace import Step
from varlp.search.inner import Inner
from varlp.search.optimum import Infeasible, Optimum, no_finite_quantile
from varlp.search.quantile import best_mean, rank_reached
from varlp.search.sweeps import Focus, swept_crossing
from varlp.search.targets import TargetChooser

MOST_TARGETS = 10
PROBABILITY_GAP, LOOSEST_GAP = 100, 0.05  # a tail's probability changes many times faster than its quantile
CLOSE_ENOUGH = 0.25  # of the rounding's width, between a policy's VaR and the best that there can be


def rough_policy(inner: Inner, ranks: RankedLevels, trace: list[Step], focus: Focus, expected: float | None) -> Optimum:
    """Without constraints, one sweep gives the best target and its policy."""
    setting = inner.setting
    if not inner.coupled and (crossing := swept_crossing(setting, ranks, focus)):
        if not crossing.rank and setting.anchor is not None:
            raise no_finite_quantile()
        question = ranks.question(crossing.rank)
        answer = inner.ask(question) if crossing.rank else best_mean(inner, ranks.sign)
        trace.append(
            answer.effort.step(question.target, question.probability(crossing.cost), ranks.value(crossing.rank))
        )
        return Optimum(ranks.value(crossing.rank), math.nan, (), answer, inner.rows, question.target)
    return _under_constraints(
        replace(inner, gap=min(PROBABILITY_GAP * inner.gap, LOOSEST_GAP)), ranks, trace, focus, expected
    )


def _under_constraints(
    inner: Inner, ranks: RankedLevels, trace: list[Step], focus: Focus, expected: float | None
) -> Optimum:
    """Solve at a target, then move it to where the multipliers, or the probabilities so far, put the optimum."""
    setting, found, targets = inner.setting, list[tuple[int, int, Answer]](), TargetChooser(ranks)
    close, low, high = CLOSE_ENOUGH * (setting.rounding[1] - setting.rounding[0]), 0, ranks.size
    if expected is None:
        answer = best_mean(inner, ranks.sign)
        low = rank_reached(ranks, answer.evaluation)
        found.append((low, 0, answer))
    goal = low + 1 if expected is None else ranks.rank(expected)
    for _ in range(MOST_TARGETS):
        goal = min(max(goal, 1), ranks.size - 1)
        question = ranks.question(goal)
        clock.tick(f"target {question.target:.6g}")
        if not (answer := inner.ask(question)).feasible:
            raise Infeasible
        found.append((rank_reached(ranks, answer.evaluation), goal, answer))
        low, high = max(low, found[-1][0]), high if question.met(answer.value) else min(high, goal)
        trace.append(answer.effort.step(question.target, question.probability(answer.value), ranks.value(low)))
        targets.record(question.target, question.probability(answer.value), found[-1][0] - goal)
        if high - low <= 1 or abs(question.tail - abs(answer.value)) <= inner.gap * question.tail:
            break
        if not (inner.rows.payoff or inner.rows.never or answer.proof.parts) and (
            crossing := swept_crossing(setting, ranks, focus, (inner.rows, answer.proof) if inner.rows else None)
        ):
            high = min(high, crossing.rank + 1)
        if abs(ranks.value(high - 1) - ranks.value(low)) <= close or high - low <= 1:
            break
        goal = targets.next_goal(low, high) if len(found) > 1 or high == ranks.size else high - 1 - (high - low) // 8
        goal = min(max(goal, low + 1), high - 1)
    rank, goal, answer = max(reversed(found), key=lambda each: each[0])
    return Optimum(ranks.value(rank), math.nan, (), answer, inner.rows, ranks.question(goal).target)


def rough_limit(
    inner: Inner, ranks: RankedLevels, trace: list[Step], focus: tuple[float, float], proof: Proof
) -> Optimum:
    """The best level that the multipliers of `proof` do not rule out."""
    setting, rows, effort = inner.setting, inner.rows, Effort("dp")
    crossing = (
        None if rows.payoff or rows.never else swept_crossing(setting, ranks, focus, (rows, proof) if rows else None)
    )
    if crossing is not None:
        rank, cost = crossing.rank, crossing.next_cost
    else:
        rank, high = sorted(map(ranks.rank, focus))
        close, refuted, cost = max(1, (high - rank) // 32), ranks.size, math.nan
        while refuted - rank > close:
            goal = (rank + refuted) // 2 if refuted < ranks.size else min(high + 1, refuted - 1)
            question = ranks.question(goal)
            if question.met(bound := rows.proven(setting, question.cost, proof)):
                rank, high = goal, goal + 2 * (high - rank + 1)
            else:
                refuted, cost = goal, bound
        rank = refuted - 1
    if rank + 1 == ranks.size:
        return Optimum(math.nan, setting.finite_or_infinite(ranks.value(rank)), ())
    question = ranks.question(rank + 1)
    trace.append(effort.step(question.target, question.probability(cost), trace[-1].value))
    return Optimum(math.nan, ranks.value(rank), (replace(proof, target=question.target),))
