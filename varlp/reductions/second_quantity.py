"""Measures of a quantity C other than X, as means. Any E[f(C)] can become one, and a bound on a quantile of C too."""

from __future__ import annotations

import bisect
from abc import abstractmethod
from typing import NoReturn

from varlp.errors import ModelError
from varlp.measures import Measure, ValueAtRisk
from varlp.measures.base import Outcome
from varlp.measures.needs import Needs
from varlp.measures.of_distribution import ExpectedPayoff, OfDistribution
from varlp.measures.payoff import Payoff, Side
from varlp.measures.pricing import Charge, Pricing
from varlp.measures.question import Question
from varlp.measures.rows import Rows
from varlp.model import MDP
from varlp.model.levels import Levels, merge
from varlp.model.parts import expected
from varlp.reductions.base import Reduction, Restated, RestatedMean
from varlp.tolerances import FEASIBILITY, tail_limit


class SecondQuantity(Reduction):
    """A subclass says which values the quantity takes, and how the mean of a payoff of it becomes a charge."""

    @abstractmethod
    def levels(self, quantity: str) -> Levels: ...

    @abstractmethod
    def expectation(self, source: OfDistribution, payoff: Payoff, sign: float) -> Measure:
        """E[payoff(C)] for the quantity of `source`. The payoff jumps only at levels."""

    def open_side(self, level: float) -> Side | None:
        """The side on which a level also stands for every value beyond it."""
        return None

    def restated(self, term: OfDistribution, sign: float) -> Measure:
        assert term.of is not None
        if isinstance(term, ExpectedPayoff):
            return self.expectation(term, term.payoff.jumping_at(self.levels(term.of)), sign)
        if isinstance(term, ValueAtRisk):
            return SecondQuantile(term, self, self.levels(term.of))
        raise ModelError(
            f"{term} must be of the quantity that the objective and every ConditionalValueAtRisk are of; "
            "limit a second quantity by ValueAtRisk, or by a linear measure such as Probability"
        )


class StepQuantities(SecondQuantity):
    """In steady state, E[f(C)] is the long-run mean of each pair's E[f(C)]. The model stays as it is."""

    def __init__(self, mdp: MDP) -> None:
        self.source = mdp
        self.reduced = mdp

    def term(self, term: Measure, sign: float) -> Measure:
        if isinstance(term, OfDistribution) and term.of is not None:
            return self.restated(term, sign)
        return term

    def levels(self, quantity: str) -> Levels:
        return Levels(merge(self.source.outcome_values(quantity))[0])

    def expectation(self, source: OfDistribution, payoff: Payoff, sign: float) -> Measure:
        values, level = merge(self.source.outcome_values(source.of))
        by_pair = expected(payoff(values)[level], self.source.transitions.outcomes())
        return RestatedMean(source, Charge(lambda *_: by_pair), Needs())


class SecondQuantile(Restated):
    """ValueAtRisk of a second quantity. It can only be constrained, and is priced per unit of α."""

    source: ValueAtRisk

    def __init__(self, source: ValueAtRisk, second: SecondQuantity, levels: Levels) -> None:
        self.source = source
        self._second = second
        self._levels = levels

    @property
    def needs(self) -> Needs:
        return Needs(is_quantile=True)

    def cost(self, pricing: Pricing, weight: float = 1.0) -> NoReturn:
        self.source.as_sum()

    def _chance_of_first(self, count: int, sign: float) -> Measure:
        """The probability of the lowest `count` levels."""
        return self._second.expectation(self.source, Payoff.at_most(self._levels.at(count - 1)), sign)

    def constrained(self, pricing: Pricing, rows: Rows, name: str, relation: str, bound: float) -> Rows:
        """VaR ≥ b limits P(C < b) from above, and VaR ≤ b limits P(C ≤ b) from below."""
        sign = 1 if relation == ">=" else -1
        question = Question.at(self.source.alpha, sign, bound)
        if question.needs_a_chance:
            return self.source.constrained(pricing, rows, name, relation, bound)  # which refuses it
        chance = self._chance_of_first(self._levels.count_up_to(bound, strictly=sign > 0), sign)
        tail = chance if question.event.side is Side.BELOW else 1 - chance
        return rows.limiting(name, tail.cost(pricing, question.event.weight), question.rhs, sign)

    def cautious_value(self, pricing: Pricing, outcome: Outcome, sign: int) -> float:
        """A total is followed only just past the largest bound on it, so a higher quantile reads as that end."""
        is_upper, limit = tail_limit(self.source.alpha)

        def reaches_alpha(count: int) -> bool:
            chance = outcome.expect(self._chance_of_first(count, -sign).cost(pricing))
            return 1 - chance <= limit + FEASIBILITY if is_upper else chance > limit

        return self._levels.at(bisect.bisect_left(range(1, self._levels.size), True, key=reaches_alpha))

    def open_side(self, cautious_value: float) -> Side | None:
        return self._second.open_side(cautious_value)
