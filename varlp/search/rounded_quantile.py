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
from varlp.search.quantile import best_mean
from varlp.search.sweeps import Focus, swept_crossing

MOST_TARGETS = 6
CLOSE_ENOUGH = 0.25  # of the rounding's width, between a target and the VaR of its policy


def rough_policy(inner: Inner, ranks: RankedLevels, trace: list[Step], focus: Focus, expected: float | None) -> Optimum:
    """The best policy for one target is nearly the best for those close by, so aim at its VaR until that stays put."""
    setting = inner.setting
    if not inner.coupled and (crossing := swept_crossing(setting, ranks, focus)):
        if not crossing.rank and setting.anchor is not None:
            raise no_finite_quantile()
        question = ranks.question(crossing.rank)
        answer = inner.ask(question) if crossing.rank else best_mean(inner, ranks.sign)
        trace.append(
            answer.effort.step(question.term.threshold, question.probability(crossing.cost), ranks.value(crossing.rank))
        )
        return Optimum(ranks.value(crossing.rank), math.nan, (), answer, inner.rows, question.term.threshold)
    found: list[tuple[int, int, Answer]] = []
    if expected is None:
        answer = best_mean(inner, ranks.sign)
        found.append((ranks.rank(answer.evaluation.quantile(ranks.alpha)), 0, answer))
    goal = found[0][0] + 1 if expected is None else ranks.rank(expected)
    for _ in range(MOST_TARGETS):
        goal = min(max(goal, 1), ranks.size - 1)
        question = ranks.question(goal)
        clock.tick(f"target {question.term.threshold:.6g}")
        if not (answer := inner.ask(question)).feasible:
            raise Infeasible
        rank = ranks.rank(answer.evaluation.quantile(ranks.alpha))
        found.append((rank, goal, answer))
        best = ranks.value(max(each[0] for each in found))
        trace.append(answer.effort.step(question.term.threshold, question.probability(answer.value), best))
        if abs(ranks.value(rank) - ranks.value(goal)) <= CLOSE_ENOUGH * (setting.rounding[1] - setting.rounding[0]):
            break
        goal = rank
    rank, goal, answer = max(reversed(found), key=lambda each: each[0])
    return Optimum(ranks.value(rank), math.nan, (), answer, inner.rows, ranks.question(goal).term.threshold)


def rough_limit(
    inner: Inner, ranks: RankedLevels, trace: list[Step], focus: tuple[float, float], proof: Proof
) -> Optimum:
    """The best level that the multipliers of `proof` do not rule out."""
    setting, rows, effort = inner.setting, inner.rows, Effort("dp")
    crossing = (
        None if rows.terms or rows.never else swept_crossing(setting, ranks, focus, (rows, proof) if rows else None)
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
    trace.append(effort.step(question.term.threshold, question.probability(cost), trace[-1].value))
    return Optimum(math.nan, ranks.value(rank), (replace(proof, target=question.term.threshold),))
