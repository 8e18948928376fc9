"""The optimal probability at every level, and the optimal VaR from every state."""

from __future__ import annotations

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array
from varlp.errors import SolverError
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator, Side
from varlp.measures.question import RankedLevels
from varlp.search.inner import Inner
from varlp.search.optimum import Infeasible
from varlp.settings.base import Setting
from varlp.tolerances import ABSOLUTE, SOLVER_SLACK, TIE

FIRST_LEVELS = 64


def staircase(inner: Inner, sign: int) -> tuple[Array, Array]:
    """The levels, and the optimal P(X ≤ level) at each: the least for a maximiser (sign +1), else the greatest.

    Where X is unbounded, they go as far as the probability still moves. The rest of it is at ±inf.
    """
    setting, levels = inner.setting, inner.setting.levels
    if setting.anchor is None:
        return levels.between(0, levels.size - 1), _heights(inner, sign, 0, levels.size - 1)
    centre, reach = levels.index(setting.anchor), FIRST_LEVELS + int(setting.magnitude / (levels.at(1) - levels.at(0)))
    while True:
        low, high = max(centre - reach, 0), min(centre + reach, levels.size - 1)
        heights = _heights(inner, sign, low, high)
        far_half = heights[len(heights) // 2 :] if low == 0 else heights[: len(heights) // 2]
        if np.ptp(far_half) <= TIE and np.ptp(heights) > 0 or reach > 1000 * setting.search_reach(1.0):
            break
        reach *= 2
    values = levels.between(low, high)
    values[0] = -np.inf if setting.direction > 0 and heights[0] > TIE else values[0]
    if heights[-1] >= 1 - TIE:
        return values, np.append(heights[:-1], 1.0)
    return np.append(values, np.inf), np.append(heights, 1.0)


def _heights(inner: Inner, sign: int, first: int, last: int) -> Array:
    def cost(index: int) -> Cost:
        return Cost.of_event(Indicator(Side.BELOW, inner.setting.levels.at(index), float(sign)))

    if inner.by_dp and (swept := inner.setting.sweep(cost(last), None, last - first)) is not None:
        return np.clip(sign * swept, 0.0, 1.0)

    def solved(index: int) -> float:
        clock.tick(f"level {inner.setting.levels.at(first + index):.6g}")
        answer = inner.solve(cost(first + index))
        if not answer.feasible:
            raise Infeasible
        if answer.value - answer.bound > SOLVER_SLACK and not inner.setting.is_approximate:
            raise SolverError(
                f"the probability at the level {inner.setting.levels.at(first + index):.10g} could not be proven; "
                "use backend='highs'"
            )
        return sign * answer.value

    heights, spans = np.ones(last - first + 1), [(0, last - first)]
    heights[0], heights[-1] = solved(0), 1.0 if inner.setting.anchor is None else solved(last - first)
    while spans:  # it never falls, so a span with equal ends is flat
        low, high = spans.pop()
        if heights[high] - heights[low] <= ABSOLUTE * heights[high]:
            heights[low + 1 : high] = heights[low]
        elif high - low > 1:
            middle = (low + high) // 2
            heights[middle] = solved(middle)
            spans += [(middle, high), (low, middle)]
    return np.clip(heights, 0.0, 1.0)


def quantile_by_state(setting: Setting, alpha: float, sign: int) -> Array:
    """Bisect for all states together: one inner problem answers the question from every state."""
    ranks = RankedLevels(setting.levels, alpha, sign)
    reached, refuted = np.zeros(len(setting.start), int), np.full(len(setting.start), ranks.size)
    if ranks.size > 1:
        question = ranks.question(ranks.size - 1 if sign > 0 else 1)
        setting.crossing_sweep(question.cost, ranks.size - 2, question.met)
    while len(open_ := np.flatnonzero(refuted - reached > 1)):
        goal = int(reached[open_[0]] + refuted[open_[0]]) // 2
        question = ranks.question(goal)
        found = setting.cheapest(question.cost, None)
        assert found is not None and found.by_state is not None
        met = question.met(found.by_state)
        reached, refuted = (
            np.where(met, np.maximum(reached, goal), reached),
            np.where(met, refuted, np.minimum(refuted, goal)),
        )
    return np.array([ranks.value(rank) for rank in reached.tolist()])
