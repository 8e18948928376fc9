"""Finding the optimal VaR's level by one pass over a range of targets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varlp.measures.question import RankedLevels
from varlp.measures.rows import Proof, Rows
from varlp.search.optimum import no_finite_quantile
from varlp.settings.base import Setting

Focus = tuple[float, float] | None
FIRST_RANGE = 4096  # levels, where X is unbounded
WIDENING = 8


class Crossing(NamedTuple):
    """The best rank whose question the sweep answers with yes, and the costs there and at the next; nan if unknown."""

    rank: int
    cost: float
    next_cost: float


def swept_crossing(
    setting: Setting, ranks: RankedLevels, focus: Focus, priced: tuple[Rows, Proof] | None = None
) -> Crossing | None:
    """None where the setting has no sweeps. With `priced` rows, the costs are Lagrangian bounds."""
    last = ranks.size - 1
    if last == 0:
        return Crossing(0, np.nan, np.nan)
    if setting.anchor is not None:  # a pass starts at the near end whatever is asked, and stops at the crossing
        focus = (setting.anchor, setting.anchor)
    low, high = sorted(map(ranks.rank, focus)) if focus else (1, last)
    margin = 0 if setting.anchor is None else FIRST_RANGE
    low, high = min(max(low - margin, 1), last), min(high + 1 + margin, last)
    while True:
        question = ranks.question(high if ranks.sign > 0 else low)  # that of the highest threshold
        if priced is None:
            costs = setting.crossing_sweep(question.cost, high - low, question.met)
        else:
            rows, proof = priced
            costs = setting.sweep(rows.lagrangian(question.cost, proof.multipliers), None, high - low)
            costs = None if costs is None else costs - proof.multipliers @ rows.rhs
        if costs is None:
            return None
        costs = np.append(costs[:: ranks.sign], np.nan)
        met, width = int(np.argmin(question.met(costs))), WIDENING * (high - low + 1)
        beyond_reach = high - low > setting.search_reach(ranks.alpha)
        if met == 0 and low > 1 and not beyond_reach:
            low = max(low - width, 1)
        elif met == high - low + 1 and high < last and not beyond_reach:
            high = min(high + width, last)
        elif met == 0 and low > 1:
            raise no_finite_quantile()
        else:
            return Crossing(low - 1 + met, float(costs[met - 1]), float(costs[met]))
