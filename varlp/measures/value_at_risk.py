"""The quantile. It is no cost: it is reached by asking about probabilities (see `question`)."""

from __future__ import annotations

from typing import NoReturn

from varlp._util.types import Json
from varlp.errors import ModelError
from varlp.measures.base import OPTIMAL, Outcome, OuterLoop, T_co
from varlp.measures.costs import Cost
from varlp.measures.needs import Needs
from varlp.measures.of_distribution import AtLevel, Law
from varlp.measures.payoff import Payoff
from varlp.measures.pricing import Pricing
from varlp.measures.question import Question
from varlp.measures.rows import Rows


class ValueAtRisk(AtLevel):
    """The lower quantile min{λ : P(X ≤ λ) ≥ α}.

    Parameters
    ----------
    alpha : float
        From 0, the least possible value, to 1, the greatest. Cautious levels are small for rewards and large for costs.
    of : str, optional
        A quantity to take in place of the reward.
    quantity : str, optional
        Another name for `of`.

    Raises
    ------
    ModelError
        If `alpha` is not a probability.

    Examples
    --------
    >>> die = varlp.MDP.from_table([("s", "roll", "s", 0.25, x) for x in (1, 2, 3, 4)])
    >>> [varlp.maximize(die, varlp.ValueAtRisk(alpha)).value for alpha in (0, 0.25, 0.5, 0.51)]
    [1.0, 1.0, 2.0, 3.0]
    """

    kind = "value_at_risk"

    def __init__(self, alpha: float, *, of: str | None = None, quantity: str | None = None) -> None:
        super().__init__(alpha, quantity if of is None else of)

    @property
    def needs(self) -> Needs:
        return Needs(totals=(self.of,), alphas=(self.alpha,), is_quantile=True)

    def arguments(self) -> dict[str, Json]:
        return {"alpha": self.alpha}

    def as_sum(self) -> NoReturn:
        raise ModelError(
            f"{self} is not linear in the occupancy measure, so it cannot be scaled or added; "
            "combine the other measures, such as Mean, Probability and ConditionalValueAtRisk"
        )

    def cost(self, pricing: Pricing, weight: float = 1.0) -> Cost:
        self.as_sum()

    def apply(self, loop: OuterLoop[T_co]) -> T_co:
        return loop.quantile(self.alpha)

    def inner_objective(self, pricing: Pricing, sign: int, target: float | None) -> tuple[Cost, str]:
        assert target is not None
        return pricing.expectation(Payoff.at_most(target) * sign, self), "min" if sign > 0 else "max"

    def optimal_cost(self, pricing: Pricing, sign: int, value: float) -> Cost:
        return Question.of_bound(pricing, self.alpha, sign, value).cost

    def kept_optimal(self, pricing: Pricing, rows: Rows, sign: int, value: float, attained: float) -> Rows:
        return rows.meeting(OPTIMAL, Question.of_bound(pricing, self.alpha, sign, value), attained)

    def price_sign(self, sign: int) -> int:
        return sign

    def constrained(self, pricing: Pricing, rows: Rows, name: str, relation: str, bound: float) -> Rows:
        question = Question.of_bound(pricing, self.alpha, 1 if relation == ">=" else -1, bound)
        if question.needs_a_chance:
            raise ModelError(
                f"the constraint {name!r} only asks that a value be possible, which a vanishing probability meets, "
                "so there is no optimum; say how likely it must be, with Probability or an alpha inside (0, 1)"
            )
        return rows.meeting(name, question)

    def cautious_value(self, pricing: Pricing, outcome: Outcome, sign: int) -> float:
        return outcome.quantile(self.alpha) + pricing.rounding[sign > 0]

    def range_in(self, law: Law) -> tuple[float, float]:
        listed = law.value_at_risk(self.alpha)
        return listed + law.rounding[0], listed + law.rounding[1]

    def in_words(self, subject: str) -> str:
        subject = self.of or subject
        if self.alpha in (0, 1):
            return f"{'lowest' if self.alpha == 0 else 'highest'} possible {subject}"
        if self.alpha <= 0.5:
            return f"{subject} reached in {100 * (1 - self.alpha):.6g}% of cases"
        return f"{subject} not exceeded in {100 * self.alpha:.6g}% of cases"

    def _arguments_text(self) -> str:
        return repr(self.alpha)
