"""Value-at-Risk on rounded rewards, where passes are costly and the last level does not matter.

Against the policy, only a good policy is wanted. In its favour, only a bound is: any multipliers give one, and those
of the policy's side are nearly the best.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from varlp._util import clock
from varlp.backends.answer import Answer, Effort
from varlp.measures.question import RankedLevels
from varlp.measures.rows import Proof
from varlp.results.trace import Step
from varlp.search.inner import Inner
from varlp.search.open_levels import Observation
from varlp.search.optimum import Infeasible, Optimum, no_finite_quantile
from varlp.search.sweeps import Crossing, Focus, Priced, swept_crossing
from varlp.search.targets import extrapolated
from varlp.search.verdicts import rank_reached

MOST_TARGETS = 10
PROBABILITY_GAP = 100  # times the gap: a tail's probability changes many times faster than its quantile
LOOSEST_GAP = 0.05
CLOSE_ENOUGH = 0.25  # of the rounding's width, between a policy's VaR and the best that there can be
LIMIT_PRECISION = 32  # a limit is found to within this part of the focus


class _Found(NamedTuple):
    reached: int
    goal: int
    answer: Answer


def rough_policy(inner: Inner, ranks: RankedLevels, trace: list[Step], focus: Focus, expected: float | None) -> Optimum:
    """A policy whose VaR is nearly the best. Without constraints, one sweep gives the best target."""
    crossing = None if inner.coupled else swept_crossing(inner.setting, ranks, focus)
    if crossing is None:
        rough = replace(inner, gap=min(PROBABILITY_GAP * inner.gap, LOOSEST_GAP))
        found = _best_of_a_few_targets(rough, ranks, trace, focus, expected)
    else:
        found = _at_crossing(inner, ranks, trace, crossing)
    target = ranks.question(found.goal).target
    return Optimum(ranks.value(found.reached), math.nan, (), found.answer, inner.rows, target)


def _at_crossing(inner: Inner, ranks: RankedLevels, trace: list[Step], crossing: Crossing) -> _Found:
    rank = crossing.rank
    if rank == 0 and inner.setting.open_range is not None:
        raise no_finite_quantile()
    question = ranks.question(rank)
    answer = inner.ask(question) if rank > 0 else inner.best_mean(ranks.sign)
    trace.append(answer.effort.step(question.target, question.probability(crossing.cost), ranks.value(rank)))
    return _Found(rank, rank, answer)


def _best_of_a_few_targets(
    inner: Inner, ranks: RankedLevels, trace: list[Step], focus: Focus, expected: float | None
) -> _Found:
    """Solve at a target, then move it to where the multipliers, or the probabilities so far, put the optimum.

    The optimum's rank is at least `low`, and is thought to be below `high`.
    """
    close = CLOSE_ENOUGH * (inner.setting.rounding[1] - inner.setting.rounding[0])
    found: list[_Found] = []
    seen: list[Observation] = []
    low = 0
    high = ranks.size
    if expected is None:
        answer = inner.best_mean(ranks.sign)
        low = rank_reached(ranks, answer.evaluation)
        found.append(_Found(low, 0, answer))
    goal = min(max(low + 1 if expected is None else ranks.rank(expected), 1), ranks.size - 1)

    for _ in range(MOST_TARGETS):
        question = ranks.question(goal)
        clock.tick(f"target {question.target:.6g}")
        answer = inner.ask(question)
        if not answer.feasible:
            raise Infeasible
        reached = rank_reached(ranks, answer.evaluation)
        found.append(_Found(reached, goal, answer))
        seen.append(Observation(question.target, question.probability(answer.value), reached - goal))
        low = max(low, reached)
        if not question.met(answer.value):
            high = min(high, goal)
        trace.append(answer.effort.step(question.target, seen[-1].probability, ranks.value(low)))

        is_at_alpha = abs(question.tail - abs(answer.value)) <= inner.gap * question.tail
        if high - low <= 1 or is_at_alpha:
            break
        if crossing := _lagrangian_crossing(inner, ranks, focus, answer.proof):
            high = min(high, crossing.rank + 1)
        if high - low <= 1 or abs(ranks.value(high - 1) - ranks.value(low)) <= close:
            break
        if len(found) == 1 and high < ranks.size:  # a Lagrangian bound is nearly tight
            goal = max(high - 1 - (high - low) // 8, low + 1)
        else:
            goal = extrapolated(ranks, seen, low, high)
    return max(reversed(found), key=lambda each: each.reached)


def _lagrangian_crossing(inner: Inner, ranks: RankedLevels, focus: Focus, proof: Proof) -> Crossing | None:
    """The best rank that a proof's multipliers leave open. A sweep moves all thresholds, so the rows may have none."""
    if inner.rows.payoff or inner.rows.never is not None or proof.parts:
        return None
    return swept_crossing(inner.setting, ranks, focus, Priced(inner.rows, proof.multipliers))


def rough_limit(
    inner: Inner, ranks: RankedLevels, trace: list[Step], focus: tuple[float, float], proof: Proof
) -> Optimum:
    """The best level that the multipliers of `proof` do not rule out."""
    effort = Effort("dp")
    crossing = _lagrangian_crossing(inner, ranks, focus, proof) or _bisected_crossing(inner, ranks, focus, proof)
    if crossing.rank + 1 == ranks.size:
        return Optimum(math.nan, inner.setting.finite_or_infinite(ranks.value(crossing.rank)), ())
    question = ranks.question(crossing.rank + 1)
    trace.append(effort.step(question.target, question.probability(crossing.next_cost), math.nan))
    return Optimum(math.nan, ranks.value(crossing.rank), (replace(proof, target=question.target),))


def _bisected_crossing(inner: Inner, ranks: RankedLevels, focus: tuple[float, float], proof: Proof) -> Crossing:
    """With a pass for each target: stride upwards from the focus until one is ruled out, and then halve."""
    unrefuted, high = sorted(map(ranks.rank, focus))
    close = max(1, (high - unrefuted) // LIMIT_PRECISION)
    refuted = ranks.size
    cost_there = math.nan
    while refuted - unrefuted > close:
        goal = (unrefuted + refuted) // 2 if refuted < ranks.size else min(high + 1, refuted - 1)
        question = ranks.question(goal)
        bound = inner.rows.proven(inner.setting, question.cost, proof)
        if question.met(bound):
            high = goal + 2 * (high - unrefuted + 1)
            unrefuted = goal
        else:
            refuted = goal
            cost_there = bound
    return Crossing(refuted - 1, math.nan, cost_there)
