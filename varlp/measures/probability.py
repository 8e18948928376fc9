"""The probability of ending at or below a value."""

from __future__ import annotations

from varlp._util.types import Json
from varlp.measures.base import checked_number
from varlp.measures.of_distribution import ExpectedPayoff
from varlp.measures.payoff import Indicator, Payoff, Side
from varlp.measures.pricing import Pricing
from varlp.measures.rows import Rows


class Probability(ExpectedPayoff):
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
        super().__init__(quantity if of is None else of)
        self.at_most = checked_number(at_most, "at_most")

    @property
    def payoff(self) -> Payoff:
        return Payoff.at_most(self.at_most)

    def arguments(self) -> dict[str, Json]:
        return {"at_most": self.at_most}

    def constrained(self, pricing: Pricing, rows: Rows, name: str, relation: str, bound: float) -> Rows:
        """A probability of 0 or 1 is decided on the support, since no tolerance on a row would do."""
        if bound == 0 and relation != ">=":
            return rows.avoiding(pricing.event(Indicator(Side.BELOW, self.at_most)))
        if bound == 1 and relation != "<=":
            return rows.avoiding(pricing.event(Indicator(Side.ABOVE, self.at_most)))
        return super().constrained(pricing, rows, name, relation, bound)

    def in_words(self, subject: str) -> str:
        return f"chance that {self.of or subject} is at most {self.at_most:,.10g}"

    def _arguments_text(self) -> str:
        return f"at_most={self.at_most:.10g}"
