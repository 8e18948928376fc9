"""Choosing the next target of the "improve" search. The choice affects speed only.

The paper's step asks for one level more than the current policy has. From a policy of the user's, every step is that.
But the best policy for one target often gains just one level, so otherwise the probabilities seen so far steer.
"""

from __future__ import annotations

import math

from varlp.measures.question import RankedLevels
from varlp.results.distribution import Distribution
from varlp.tolerances import TELLING

NEARLY = 0.1  # log-odds within which the opening policy's CDF is taken for the shape of the optimal one
DISTINCT = 1e-3  # log-odds by which two steps must differ to give a slope


class TargetChooser:
    def __init__(self, ranks: RankedLevels) -> None:
        self._ranks = ranks
        self.as_in_paper = False
        self.opening: Distribution | None = None
        self._steps: list[tuple[float, float]] = []  # target and optimal probability
        self._leap, self._stride = 0, 1

    def record(self, target: float, probability: float, leap: int) -> None:
        """`leap` is how many levels past its goal the step's policy got."""
        self._steps.append((target, probability))
        self._leap = leap

    def wants_evaluation(self, probability: float) -> bool:
        """Evaluating a policy shows its leap. Where the probability can steer instead, that is not worth a solve."""
        return self.as_in_paper or not math.isfinite(self._miss(probability))

    def _miss(self, probability: float) -> float:
        """The log-odds of a probability less those of α; inf if they tell nothing."""
        alpha = self._ranks.alpha
        if alpha in (0, 1) or not TELLING < probability < 1 - TELLING:
            return math.inf
        return math.log(probability / (1 - probability) * (1 - alpha) / alpha)

    def next_goal(self, reached: int, refuted: int) -> int:
        ranks, middle = self._ranks, (reached + refuted) // 2
        if self.as_in_paper or not self._steps or (len(self._steps) == 1 and self._leap > 0):
            return reached + 1
        crossing = self._by_opening()
        crossing = self._by_secant() if crossing is None else crossing
        if crossing is not None and math.isfinite(crossing):
            # The optimum needs a yes at its rank and a no at the next. While no no is known, try for that first.
            return ranks.rank(crossing) + (refuted == ranks.size)
        if refuted == ranks.size and math.isfinite(self._miss(self._steps[-1][1])):
            self._stride = 4 * max(self._stride, self._leap, (refuted - reached) // 64)
            return min(reached + self._stride, middle)
        return reached + 1 if 2 * self._leap >= refuted - reached else middle

    def _by_opening(self) -> float | None:
        """Where the opening policy's CDF, moved to pass through the last step, meets α."""
        target, probability = self._steps[-1]
        if self.opening is None or len(self._steps) > 5:
            return None
        theirs = self.opening.cdf(target)
        moved = self._ranks.alpha + theirs - probability
        close = abs(self._miss(theirs) - self._miss(probability)) < NEARLY
        return self.opening.value_at_risk(moved) if close and TELLING < moved < 1 else None

    def _by_secant(self) -> float | None:
        """Where a line through the two nearest distinct probabilities meets α, while they keep closing in on it."""
        misses = [(target, self._miss(probability)) for target, probability in self._steps]
        known = sorted((point for point in misses if math.isfinite(point[1])), key=lambda point: abs(point[1]))
        others = [point for point in known if abs(point[1] - known[0][1]) > DISTINCT]
        if not others:
            return None
        (x0, z0), (x1, z1) = known[0], others[0]
        before = min((abs(miss) for _, miss in misses[:-2]), default=math.inf)
        if (z1 - z0) * (x1 - x0) <= 0 or abs(z0) > before / 2:
            return None
        return x0 - z0 * (x1 - x0) / (z1 - z0)
