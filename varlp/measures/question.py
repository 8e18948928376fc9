"""The question at each step of the search: can some policy's VaR be at least this good?"""

from __future__ import annotations

from dataclasses import dataclass, replace

from varlp._util.arrays import Array
from varlp.measures.costs import Cost, Term
from varlp.measures.pricing import Pricing
from varlp.model.levels import Levels
from varlp.tolerances import STRICT_MARGIN, complement, tail_limit


@dataclass(frozen=True)
class Question:
    """Minimise `term`, a signed probability of the smaller tail, and compare it with α.

    With sign +1 the question is whether P(X ≤ threshold) can stay short of α; with -1, whether it can reach α.
    """

    alpha: float
    sign: int
    term: Term

    @classmethod
    def at(cls, alpha: float, sign: int, threshold: float) -> Question:
        upper, _ = tail_limit(alpha)
        return cls(alpha, sign, Term("above" if upper else "at_most", threshold, float(-sign if upper else sign)))

    @classmethod
    def of_bound(cls, pricing: Pricing, alpha: float, sign: int, bound: float, passing: bool = False) -> Question:
        """VaR ≥ bound (sign +1) or VaR ≤ bound (sign -1), in the true X. With `passing`, strictly so."""
        plain = cls.at(alpha, sign, bound)
        return replace(plain, term=pricing.indicator(plain.term.kind, bound, plain.term.weight, (sign > 0) != passing))

    @property
    def cost(self) -> Cost:
        return Cost(terms=(self.term,))

    @property
    def tail(self) -> float:
        return complement(self.alpha) if self.term.kind == "above" else self.alpha

    @property
    def needs_never(self) -> bool:
        """At α = 0 or 1: the event must be impossible."""
        return self.tail == 0 and self.term.weight > 0

    @property
    def needs_a_chance(self) -> bool:
        """At α = 0 or 1: the event must be possible."""
        return self.tail == 0 and self.term.weight < 0

    @property
    def rhs(self) -> float:
        """The bound on the cost that makes the answer yes, with a margin where the inequality is strict."""
        weight = self.term.weight
        return weight * self.tail * (1 - weight * STRICT_MARGIN * (self.sign > 0))

    def met(self, cost: Array | float) -> Array | bool:
        limit = tail_limit(self.alpha)[1]
        return cost <= limit if self.term.weight > 0 else cost < -limit

    def slack(self, cost: float) -> float:
        """How much more the cost could be, with the answer still yes."""
        return max(0.0, self.rhs - cost) if self.tail else 0.0

    def probability(self, cost: float) -> float:
        tail = min(1.0, max(0.0, cost * self.term.weight))
        return tail if self.term.kind == "at_most" else 1 - tail


class RankedLevels:
    """The levels ranked from worst (0) to best for a sense."""

    def __init__(self, levels: Levels, alpha: float, sign: int) -> None:
        self.levels, self.alpha, self.sign, self.size = levels, alpha, sign, levels.size

    def _flip(self, position: int) -> int:
        return position if self.sign > 0 else self.size - 1 - position

    def value(self, rank: int) -> float:
        return self.levels.at(self._flip(rank))

    def rank(self, value: float) -> int:
        return self._flip(self.levels.index(value))

    def threshold_index(self, rank: int) -> int:
        """To reach a level, a maximiser asks about its left predecessor and a minimiser about the level itself."""
        return self._flip(rank) - (self.sign > 0)

    def question(self, rank: int) -> Question:
        return Question.at(self.alpha, self.sign, self.levels.at(self.threshold_index(rank)))
