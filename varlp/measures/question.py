"""The question at each step of the search: can some policy's VaR be at least this good?"""

from __future__ import annotations

from dataclasses import dataclass, replace

from varlp._util.arrays import Array
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator, Side
from varlp.measures.pricing import Pricing
from varlp.model.levels import Levels
from varlp.tolerances import STRICT_MARGIN, complement, tail_limit


@dataclass(frozen=True)
class Question:
    """With sign +1: can P(X ≤ target) stay short of α? With sign -1: can it reach α?

    It is asked of the smaller tail, so that small probabilities keep their precision. The cost to minimise is the
    probability of that tail's `event`, times a weight of +1 or -1.
    """

    alpha: float
    sign: int
    event: Indicator

    @classmethod
    def at(cls, alpha: float, sign: int, target: float) -> Question:
        is_upper, _ = tail_limit(alpha)
        if is_upper:
            return cls(alpha, sign, Indicator(Side.ABOVE, target, float(-sign)))
        return cls(alpha, sign, Indicator(Side.BELOW, target, float(sign)))

    @classmethod
    def of_bound(cls, pricing: Pricing, alpha: float, sign: int, bound: float, passing: bool = False) -> Question:
        """VaR ≥ bound (sign +1) or VaR ≤ bound (sign -1), in the true X. With `passing`, strictly so."""
        plain = cls.at(alpha, sign, bound)
        # VaR ≥ b and VaR < b turn on P(X < b); VaR > b and VaR ≤ b turn on P(X ≤ b).
        strictly = not passing if sign > 0 else passing
        return replace(plain, event=pricing.event(plain.event, strictly))

    @property
    def target(self) -> float:
        return self.event.threshold

    @property
    def cost(self) -> Cost:
        return Cost.of_event(self.event)

    @property
    def tail(self) -> float:
        """The probability with which the event's is compared."""
        return complement(self.alpha) if self.event.side is Side.ABOVE else self.alpha

    @property
    def needs_never(self) -> bool:
        """At α = 0 or 1: the event must be impossible."""
        return self.tail == 0 and self.event.weight > 0

    @property
    def needs_a_chance(self) -> bool:
        """At α = 0 or 1: the event must be possible."""
        return self.tail == 0 and self.event.weight < 0

    @property
    def rhs(self) -> float:
        """The bound on the cost that makes the answer yes, with a margin where the inequality is strict."""
        weight = self.event.weight
        margin = STRICT_MARGIN if self.sign > 0 else 0.0
        return weight * self.tail * (1 - weight * margin)

    def met(self, cost: Array | float) -> Array | bool:
        """Whether a cost makes the answer yes, under the tie rule."""
        limit = tail_limit(self.alpha)[1]
        return cost <= limit if self.event.weight > 0 else cost < -limit

    def slack(self, cost: float) -> float:
        """How much more the cost could be, with the answer still yes."""
        return max(0.0, self.rhs - cost) if self.tail else 0.0

    def probability(self, cost: float) -> float:
        """P(X ≤ target), given the cost."""
        tail = min(1.0, max(0.0, cost * self.event.weight))
        return tail if self.event.side is Side.BELOW else 1 - tail


class RankedLevels:
    """The levels ranked from worst (0) to best for a sense, so that one search serves both senses."""

    def __init__(self, levels: Levels, alpha: float, sign: int) -> None:
        self.levels = levels
        self.alpha = alpha
        self.sign = sign
        self.size = levels.size

    def _flip(self, position: int) -> int:
        return position if self.sign > 0 else self.size - 1 - position

    def value(self, rank: int) -> float:
        return self.levels.at(self._flip(rank))

    def rank(self, value: float) -> int:
        return self._flip(self.levels.index(value))

    def question(self, rank: int) -> Question:
        """Can the VaR reach this rank? A maximiser asks about the level below it, and a minimiser about the level."""
        index = rank - 1 if self.sign > 0 else self._flip(rank)
        return Question.at(self.alpha, self.sign, self.levels.at(index))
