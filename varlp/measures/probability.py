"""The probability of ending at or below a value."""

from __future__ import annotations

from varlp._util.types import Json
from varlp.measures.base import Law, Measure, OfDistribution, checked_number
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator, Payoff, Side
from varlp.measures.pricing import Pricing
from varlp.measures.rows import Rows
from varlp.model import MDP


class Probability(OfDistribution):
    """P(X ≤ at_most).

    Parameters
    ----------
    at_most : float
        The threshold.
    of : str, optional
        A quantity to take in place of the reward.
    quantity : str, optional
        Another name for `of`.

    Raises
    ------
    ModelError
        If the threshold is not a finite number.

    Examples
    --------
    >>> die = varlp.MDP.from_table([("s", "roll", "s", 0.25, x) for x in (1, 2, 3, 4)])
    >>> varlp.minimize(die, varlp.Probability(at_most=2)).value
    0.5
    """

    kind = "probability"

    def __init__(self, at_most: float, *, of: str | None = None, quantity: str | None = None) -> None:
        self._name_quantity(of, quantity)
        self.at_most = checked_number(at_most, "at_most")

    def cost(self, pricing: Pricing, weight: float = 1.0) -> Cost:
        return pricing.expectation(Payoff.at_most(self.at_most) * weight, self)

    def constrained(self, pricing: Pricing, rows: Rows, name: str, relation: str, bound: float) -> Rows:
        if (bound, relation) in ((0, "<="), (0, "=="), (1, ">="), (1, "==")):
            return rows.avoiding(pricing.event(Indicator(Side.ABOVE if bound else Side.BELOW, self.at_most)))
        return super().constrained(pricing, rows, name, relation, bound)

    def trend(self, mdp: MDP) -> int:
        return -1 if self.of is None else 0

    def range_in(self, law: Law) -> tuple[float, float]:
        return law.cdf(self.at_most - law.rounding[1]), law.cdf(self.at_most - law.rounding[0])

    def encode(self) -> dict[str, Json]:
        return {"kind": self.kind, "at_most": self.at_most, "of": self.of}

    @classmethod
    def decode(cls, body: dict[str, Json]) -> Measure:
        return cls(body["at_most"], of=body.get("of"))

    def in_words(self, subject: str) -> str:
        return f"chance that {self.of or subject} is at most {self.at_most:,.10g}"

    def __repr__(self) -> str:
        return f"Probability(at_most={self.at_most:.10g}{self._of_text()})"
