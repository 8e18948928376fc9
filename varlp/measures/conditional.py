"""The mean of a tail. As a cost it has a free threshold (see `costs.Tail` and `envelope`)."""

from __future__ import annotations

from varlp._util.types import Json
from varlp.errors import ModelError, unknown
from varlp.measures.base import Law, Measure, OfDistribution, checked_alpha
from varlp.measures.costs import Cost, Tail
from varlp.measures.payoff import Side
from varlp.measures.pricing import Pricing
from varlp.model import MDP
from varlp.tolerances import complement


class ConditionalValueAtRisk(OfDistribution):
    """The mean of X below or above its α-quantile.

    Use it on the risk-averse side: maximise the lower tail or give it a floor; minimise the upper or give it a ceiling.
    It may be weighted and added to linear measures.

    Parameters
    ----------
    alpha : float
        The quantile at the tail's edge. The lower tail has mass α, and the upper 1 - α.
    tail : {"lower", "upper"}, default "lower"
    of : str, optional
        A quantity to take in place of the reward.
    quantity : str, optional
        Another name for `of`.

    Raises
    ------
    ModelError
        If `alpha` is not a probability, or the tail is empty.

    Examples
    --------
    >>> die = varlp.MDP.from_table([("s", "roll", "s", 0.25, x) for x in (1, 2, 3, 4)])
    >>> varlp.maximize(die, varlp.ConditionalValueAtRisk(0.5)).value
    1.5
    >>> varlp.minimize(die, varlp.ConditionalValueAtRisk(0.75, "upper")).value
    4.0
    """

    kind = "conditional_value_at_risk"
    is_linear, is_average = False, True

    def __init__(
        self, alpha: float, tail: str = "lower", *, of: str | None = None, quantity: str | None = None
    ) -> None:
        self._name_quantity(of, quantity)
        self.alpha, self.tail = checked_alpha(alpha), tail
        if tail not in ("lower", "upper"):
            raise unknown("tail", tail, ("lower", "upper"))
        if self.alpha == (0 if tail == "lower" else 1):
            raise ModelError(f"the {tail} tail at alpha {alpha:g} is empty; its limit is ValueAtRisk({alpha:g})")

    @property
    def extent(self) -> Tail:
        return Tail(Side.BELOW, self.alpha) if self.tail == "lower" else Tail(Side.ABOVE, complement(self.alpha))

    def at_level(self, alpha: float) -> Measure:
        return ConditionalValueAtRisk(alpha, self.tail, of=self.of)

    def check_direction(self, weight: float) -> None:
        if weight * self.extent.side < 0:
            raise ModelError(
                "only the risk-averse uses of ConditionalValueAtRisk reduce to LPs; maximise tail='lower' or give it a "
                "floor (>=) for rewards, and minimise tail='upper' or give it a ceiling (<=) for costs"
            )

    def cost(self, pricing: Pricing, weight: float = 1.0) -> Cost:
        self.check_direction(weight)
        rounding = Cost(constant=weight * pricing.finite_shift(weight, self))
        return Cost.of_tail(self.extent, abs(weight), pricing.magnitude) + rounding

    def inner_objective(self, pricing: Pricing, sign: int, target: float | None) -> tuple[Cost, str]:
        assert target is not None
        return Cost(payoff=self.extent.overshoot(target)), "min"

    def trend(self, mdp: MDP) -> int:
        return int(self.of is None)

    def range_in(self, law: Law) -> tuple[float, float]:
        listed = law.conditional_value_at_risk(self.alpha, self.tail)
        return listed + law.rounding[0], listed + law.rounding[1]

    def encode(self) -> dict[str, Json]:
        return {"kind": self.kind, "alpha": self.alpha, "tail": self.tail, "of": self.of}

    @classmethod
    def decode(cls, body: dict[str, Json]) -> Measure:
        return cls(body["alpha"], body["tail"], of=body.get("of"))

    def in_words(self, subject: str) -> str:
        end = "lowest" if self.tail == "lower" else "highest"
        return f"average {self.of or subject} in the {end} {100 * self.extent.mass:.6g}% of cases"

    def __repr__(self) -> str:
        return f"ConditionalValueAtRisk({self.alpha!r}, tail={self.tail!r}{self._of_text()})"
