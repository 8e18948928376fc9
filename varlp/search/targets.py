"""Other ways than the paper's to choose the next goal of a search. The choice affects speed only.

The paper asks for one level more than the current policy has. But the best policy for one target often gains just one
level, so by default the probabilities seen so far steer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

from varlp.measures.question import RankedLevels
from varlp.search.open_levels import Observation, OpenLevels
from varlp.settings.base import OpenRange
from varlp.tolerances import TELLING

NextGoal = Callable[[OpenLevels], int | None]  # the rank to ask about, or None to stop

DISTINCT = 1e-3  # log-odds by which two observations must differ to give a slope
FIRST_SHARE = 64  # a stride towards a second observation is at first this small a part of the open levels,
STRIDE_GROWTH = 4  # times this for each observation so far
FIRST_STRIDE = 16  # levels, in an open range
ENDLESS_INTERVAL = 2**20  # levels; a longer interval reaches to the end of an open range


def halving(levels: OpenLevels) -> int | None:
    """The middle of the open levels."""
    interval = levels.open_interval()
    return None if interval is None else sum(interval) // 2


def or_halving(next_goal: NextGoal) -> NextGoal:
    """Halving takes over once a level is undecided, since probabilities near α then say too little."""
    return lambda levels: halving(levels) if levels.undecided else next_goal(levels)


class Listed:
    """The given goals in turn. Those that have been decided meanwhile are skipped, unless `even_if_decided`."""

    def __init__(self, goals: Iterable[int], even_if_decided: bool = False) -> None:
        self._goals = iter(goals)
        self._even_if_decided = even_if_decided

    def __call__(self, levels: OpenLevels) -> int | None:
        return next((goal for goal in self._goals if self._even_if_decided or levels.is_open(goal)), None)


class Striding:
    """In an open range, far targets cost more. So goals stay within a stride of what is known, which doubles when used.

    It gives up where no finite quantile can lie any further out.
    """

    def __init__(self, next_goal: NextGoal, open_range: OpenRange) -> None:
        self._next_goal = next_goal
        self._range = open_range
        self._stride = FIRST_STRIDE

    def __call__(self, levels: OpenLevels) -> int | None:
        wanted = self._next_goal(levels)
        interval = levels.open_interval()
        if wanted is None or interval is None:
            return None
        low, high = interval
        centre = min(max(levels.ranks.rank(self._range.anchor), low), high)
        goal = min(max(wanted, centre - self._stride), centre + self._stride)
        if goal == wanted:
            return goal
        self._stride *= 2
        # The last goal was a quarter of the new stride from the centre.
        is_out_of_reach = self._stride / 4 > self._range.reach_at(levels.ranks.alpha) + FIRST_STRIDE
        return None if is_out_of_reach and high - low > ENDLESS_INTERVAL else goal


def extrapolating(levels: OpenLevels) -> int | None:
    """Where the probabilities so far put the optimum."""
    interval = levels.open_interval()
    return None if interval is None else extrapolated(levels.ranks, levels.observations, *interval)


def extrapolated(ranks: RankedLevels, seen: Sequence[Observation], reached: int, refuted: int) -> int:
    """A goal strictly between two ranks: the paper's step at first, then by a secant, and failing that the middle."""
    is_none_refuted = refuted == ranks.size
    middle = (reached + refuted) // 2
    if not seen:
        goal = reached + 1
    elif (crossing := _secant(ranks.alpha, seen)) is not None:
        # The optimum needs a yes at its rank and a no at the next. While no no is known, try for that first.
        goal = ranks.rank(crossing) + 1 if is_none_refuted else ranks.rank(crossing)
    elif is_none_refuted and is_informative(ranks.alpha, seen[-1].probability):
        # The secant needs a second point. At the middle the probability may be 0 or 1, which says nothing.
        stride = STRIDE_GROWTH ** len(seen) * max(1, (refuted - reached) // FIRST_SHARE)
        goal = min(reached + stride, middle)
    else:
        goal = middle
    return min(max(goal, reached + 1), refuted - 1)


def is_informative(alpha: float, probability: float) -> bool:
    """Whether a probability tells how far its target is from the optimum."""
    return 0 < alpha < 1 and TELLING < probability < 1 - TELLING


def _miss(alpha: float, probability: float) -> float:
    """The log-odds of a probability less those of α, in which a CDF is nearly straight; inf if they tell nothing."""
    if not is_informative(alpha, probability):
        return math.inf
    return math.log(probability / (1 - probability) * (1 - alpha) / alpha)


def _secant(alpha: float, seen: Sequence[Observation]) -> float | None:
    """Where a line through the two nearest distinct probabilities meets α, while they keep closing in on it."""
    points = [(each.target, _miss(alpha, each.probability)) for each in seen]
    nearest_first = sorted((point for point in points if math.isfinite(point[1])), key=lambda point: abs(point[1]))
    distinct = [point for point in nearest_first if abs(point[1] - nearest_first[0][1]) > DISTINCT]
    if not distinct:
        return None
    x0, miss0 = nearest_first[0]
    x1, miss1 = distinct[0]
    rises = (miss1 - miss0) * (x1 - x0) > 0
    two_steps_ago = min((abs(miss) for _, miss in points[:-2]), default=math.inf)
    if not rises or abs(miss0) > two_steps_ago / 2:
        return None
    crossing = x0 - miss0 * (x1 - x0) / (miss1 - miss0)
    return crossing if math.isfinite(crossing) else None
