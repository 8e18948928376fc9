"""Functions of a policy's occupancy measure: every objective and constraint becomes a `Cost` to keep small."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array
from varlp.tolerances import ABSOLUTE, COARSE_TRIMMING, LINEAR_TRIMMING, OPTIMALITY, THINNEST_TAIL, TRIMMING, complement

FAR = 2**31  # in steps; the level that stands for the end of an unbounded range of totals
INFINITE = 1e300  # a threshold that only a run which never arrives passes


@dataclass(frozen=True)
class Term:
    """weight * E[f(X)], with f one of: X ≤ threshold ("at_most"), X > threshold ("above"),
    (threshold - X)+ ("shortfall") and (X - threshold)+ ("excess")."""

    kind: str
    threshold: float
    weight: float = 1.0

    @classmethod
    def unfinished(cls, direction: int) -> Term:
        """The event that the goal is never reached, which puts X at the worst end."""
        return cls("at_most", -INFINITE) if direction > 0 else cls("above", INFINITE)

    @property
    def is_finite(self) -> bool:
        return abs(self.threshold) < INFINITE

    @property
    def is_indicator(self) -> bool:
        return self.kind in ("at_most", "above")

    def of(self, x: Array) -> Array:
        if self.is_indicator or not self.weight:
            return self.weight * ((x <= self.threshold) == (self.kind == "at_most"))
        return self.weight * np.maximum(self.threshold - x if self.kind == "shortfall" else x - self.threshold, 0.0)

    @property
    def trend(self) -> float:
        """Positive if the term rises with X, and negative if it falls."""
        return -self.weight if self.kind in ("at_most", "shortfall") else self.weight


class Tail(NamedTuple):
    """The lowest (side -1) or highest (side +1) `mass` of X's probability.

    Rockafellar and Uryasev: side * CVaR is the least over thresholds η of  side * η + E[(side * (X - η))+] / mass.
    """

    side: int
    mass: float

    @property
    def alpha(self) -> float:
        """The quantile that is the best threshold."""
        return self.mass if self.side < 0 else complement(self.mass)

    def at(self, threshold: float) -> Cost:
        term = Term("shortfall" if self.side < 0 else "excess", threshold, 1 / self.mass)
        return Cost(terms=(term,), constant=self.side * threshold)


@dataclass(frozen=True)
class Cost:
    """A cost for each use of a pair, plus terms in X, plus a constant, plus weighted CVaRs.

    The CVaRs are in `tails`, with weights from 0 up. The cost is linear once their thresholds are `fixed`. `size` is
    about how large their rounding noise is, in units of ABSOLUTE.
    """

    per_use: Array | None = None
    terms: tuple[Term, ...] = ()
    constant: float = 0.0
    tails: tuple[tuple[float, Tail], ...] = ()
    size: float = 0.0

    @classmethod
    def of_tail(cls, tail: Tail, weight: float, magnitude: float) -> Cost:
        return cls(tails=((weight, tail),), size=weight * magnitude / max(tail.mass, THINNEST_TAIL))

    def __add__(self, other: Cost) -> Cost:
        per_use = other.per_use if self.per_use is None else self.per_use
        if self.per_use is not None and other.per_use is not None:
            per_use = self.per_use + other.per_use
        constant, size = self.constant + other.constant, self.size + other.size
        return Cost(per_use, self.terms + other.terms, constant, self.tails + other.tails, size)

    def __mul__(self, factor: float) -> Cost:
        """Terms stay when the factor is 0, so that the same cells serve all multipliers."""
        per_use = None if self.per_use is None or factor == 0 else self.per_use * factor
        terms = tuple(Term(term.kind, term.threshold, term.weight * factor) for term in self.terms)
        tails = tuple((weight * factor, tail) for weight, tail in self.tails)
        return Cost(per_use, terms, self.constant * factor, tails, self.size * abs(factor))

    def fixed(self, thresholds: Mapping[Tail, float]) -> Cost:
        return sum((tail.at(thresholds[tail]) * weight for weight, tail in self.tails), replace(self, tails=()))

    def of_outcome(self, x: Array) -> Array:
        """The part that depends on X."""
        return sum((term.of(x) for term in self.terms), np.zeros(np.shape(x)))

    @property
    def slopes(self) -> tuple[float, float]:
        """Of `of_outcome`, below and above every threshold."""
        below = -sum(term.weight for term in self.terms if term.kind == "shortfall")
        return float(below), float(sum(term.weight for term in self.terms if term.kind == "excess"))

    def favours(self, direction: int) -> bool:
        """Whether a higher X (direction +1), or a lower one (-1), never costs more."""
        return all(term.trend * direction <= 0 for term in self.terms)

    @property
    def largest_coefficient(self) -> float:
        per_use = 0.0 if self.per_use is None else float(np.abs(self.per_use).max())
        return max([per_use, self.size, *(abs(term.weight) for term in self.terms)])

    def negligible(self, thin: float, step: float, rounded: bool) -> float:
        """All that trimming a pass's windows may change this cost by. `thin` is the least probability that matters."""
        sizes = [abs(term.weight) for term in self.terms if term.is_indicator]
        for term in self.terms:
            if not term.is_indicator:
                sizes.append(abs(term.weight) * (step if rounded else step + abs(term.threshold)) * LINEAR_TRIMMING)
        if not sizes:
            return TRIMMING * thin * self.largest_coefficient
        return (COARSE_TRIMMING if rounded else TRIMMING) * thin * max(sizes)

    def gap_allowed(self, value: float) -> float:
        """How far a bound may be from this value of the cost, for the value to count as optimal."""
        return OPTIMALITY * abs(value) + ABSOLUTE * self.largest_coefficient
