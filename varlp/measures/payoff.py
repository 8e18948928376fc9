"""Payoffs: piecewise-linear functions of X, with jumps. Whatever an engine knows of X, it knows through one.

A payoff is a constant plus *pieces*, each of which only rises or only falls:

    Indicator   weight * 1{X ≤ threshold},  or  weight * 1{X > threshold}
    Ramp        slope * (X clipped to [start, end] - zero)

So a probability is one indicator, a shortfall one ramp, and a utility a ramp for each of its segments. Being monotone,
a piece can be moved to the safe side of a rounding error. An engine asks a payoff for its values, for the *knots*
between which it is straight, and for its slopes beyond them.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction

import numpy as np

from varlp._util.arrays import Array
from varlp.model.levels import Levels

LARGEST = 1e150  # of a ramp's numbers, as of a reward: the product of two is still a float
INFINITE = 1e300  # a threshold that only a run which never arrives passes


class Side(IntEnum):
    """Of a threshold, or of all values of X."""

    BELOW = -1
    ABOVE = 1


class Piece(ABC):
    """A monotone part of a payoff."""

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """Its values, also at ±inf."""

    @abstractmethod
    def __mul__(self, factor: float) -> Piece: ...

    @property
    @abstractmethod
    def trend(self) -> float:
        """Positive if it rises with X, and negative if it falls."""

    @property
    @abstractmethod
    def knots(self) -> tuple[float, ...]:
        """Where it jumps or bends. Some may be infinite."""


@dataclass(frozen=True)
class Indicator(Piece):
    """weight * 1{X ≤ threshold} on the side BELOW, and weight * 1{X > threshold} on the side ABOVE."""

    side: Side
    threshold: float
    weight: float = 1.0

    @classmethod
    def unfinished(cls, direction: int) -> Indicator:
        """The event that the goal is never reached, which puts X at the worst end."""
        return cls(Side(-direction), -direction * INFINITE)

    def __call__(self, x: Array) -> Array:
        return self.weight * ((x <= self.threshold) == (self.side is Side.BELOW))

    def __mul__(self, factor: float) -> Indicator:
        return Indicator(self.side, self.threshold, self.weight * factor)

    @property
    def trend(self) -> float:
        return self.side * self.weight

    @property
    def knots(self) -> tuple[float, ...]:
        return (self.threshold,)

    def at_level(self, levels: Levels, threshold: float, strictly: bool = False) -> Indicator:
        """With its threshold at the last level up to (or `strictly` below) a value."""
        return Indicator(self.side, levels.at(levels.count_up_to(threshold, strictly) - 1), self.weight)

    @property
    def is_finite(self) -> bool:
        return abs(self.threshold) < INFINITE


@dataclass(frozen=True)
class Ramp(Piece):
    """A line of some `slope` from `start` to `end`, and flat outside. It is 0 where X is `zero`, which lies on it."""

    start: float
    end: float
    slope: float
    zero: float

    def __call__(self, x: Array) -> Array:
        if not self.slope:  # 0 * inf is no number
            return np.zeros(np.shape(x))
        return self.slope * (np.clip(x, self.start, self.end) - self.zero)

    def __mul__(self, factor: float) -> Ramp:
        return Ramp(self.start, self.end, self.slope * factor, self.zero)

    @property
    def trend(self) -> float:
        return self.slope

    @property
    def knots(self) -> tuple[float, ...]:
        return self.start, self.end

    def of_sum(self, added: float) -> Ramp:
        """The function x -> self(x + added)."""
        return Ramp(self.start - added, self.end - added, self.slope, self.zero - added)

    def is_endless(self, side: Side) -> bool:
        return self.start == -math.inf if side is Side.BELOW else self.end == math.inf

    def height(self, distance: float) -> float:
        """The most that it changes when X moves by a distance."""
        return abs(self.slope) * min(self.end - self.start, distance)


@dataclass(frozen=True)
class Payoff:
    """A function of X. Build one from the class methods, with + and with * by a number.

    It is false if it has no pieces. Pieces are never merged, and stay when their weight is 0, so that a Lagrangian has
    the same knots whatever its multipliers.
    """

    indicators: tuple[Indicator, ...] = ()
    ramps: tuple[Ramp, ...] = ()
    constant: float = 0.0

    @classmethod
    def at_most(cls, threshold: float) -> Payoff:
        """1 where X ≤ threshold, and 0 elsewhere."""
        return cls((Indicator(Side.BELOW, threshold),))

    @classmethod
    def above(cls, threshold: float) -> Payoff:
        """1 where X > threshold, and 0 elsewhere."""
        return cls((Indicator(Side.ABOVE, threshold),))

    @classmethod
    def shortfall(cls, threshold: float) -> Payoff:
        """max(threshold - X, 0)."""
        return cls(ramps=(Ramp(-math.inf, threshold, -1.0, threshold),))

    @classmethod
    def excess(cls, threshold: float) -> Payoff:
        """max(X - threshold, 0)."""
        return cls(ramps=(Ramp(threshold, math.inf, 1.0, threshold),))

    @classmethod
    def through(cls, points: Sequence[tuple[float, float]]) -> Payoff:
        """The broken line through points (x, value) in ascending x, which goes on along its end segments."""
        anchor, constant = _anchor(points)
        ends = [-math.inf, *(x for x, _ in points[1:-1]), math.inf]
        ramps = []
        for (start, end), ((x0, y0), (x1, y1)) in zip(itertools.pairwise(ends), itertools.pairwise(points)):
            if y0 != y1:
                ramps.append(Ramp(start, end, (y1 - y0) / (x1 - x0), min(max(anchor, start), end)))
        return cls(ramps=tuple(ramps), constant=constant)

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return *self.indicators, *self.ramps

    def __bool__(self) -> bool:
        return bool(self.indicators or self.ramps)

    def __add__(self, other: Payoff) -> Payoff:
        return Payoff(self.indicators + other.indicators, self.ramps + other.ramps, self.constant + other.constant)

    def __mul__(self, factor: float) -> Payoff:
        indicators = tuple(each * factor for each in self.indicators)
        ramps = tuple(each * factor for each in self.ramps)
        return Payoff(indicators, ramps, self.constant * factor)

    __rmul__ = __mul__

    def __sub__(self, other: Payoff) -> Payoff:
        return self + other * -1

    def __call__(self, x: Array) -> Array:
        """Its values. At ±inf, ramps that run apart give nan; only a run that is forbidden anyway ends there."""
        values = np.full(np.shape(x), self.constant)
        with np.errstate(invalid="ignore"):
            for piece in self.pieces:
                values = values + piece(x)
        return values

    def jumping_at(self, levels: Levels) -> Payoff:
        """The same function of the levels, with each jump moved down to one. It allows for noise in a threshold."""
        return replace(self, indicators=tuple(each.at_level(levels, each.threshold) for each in self.indicators))

    @property
    def knots(self) -> list[float]:
        """The finite values of X at which it may jump or bend."""
        return [knot for piece in self.pieces for knot in piece.knots if abs(knot) < INFINITE]

    def cells(self, step: Fraction) -> list[int]:
        """Each knot's cell on a lattice, rounded down. It is straight up to the least, and past the greatest."""
        return [cell_up_to(knot, step) for knot in self.knots]

    def is_sloped(self, side: Side) -> bool:
        """Whether some ramp goes on for ever on that side."""
        return any(ramp.is_endless(side) for ramp in self.ramps)

    @property
    def end_slopes(self) -> tuple[float, float]:
        """Below every knot, and above every knot."""
        below = sum(ramp.slope for ramp in self.ramps if ramp.is_endless(Side.BELOW))
        above = sum(ramp.slope for ramp in self.ramps if ramp.is_endless(Side.ABOVE))
        return float(below), float(above)

    def slope_at(self, x: float) -> float:
        """Just to the right of x."""
        return float(sum(ramp.slope for ramp in self.ramps if ramp.start <= x < ramp.end))

    def favours(self, direction: int) -> bool:
        """As a cost: whether a higher X (direction +1), or a lower one (-1), never costs more."""
        return all(piece.trend * direction <= 0 for piece in self.pieces)

    @property
    def is_monotone(self) -> bool:
        return self.favours(1) or self.favours(-1)

    @property
    def trend(self) -> int:
        """+1 if it rises with X, -1 if it falls, and 0 if it does both or neither."""
        return self.favours(-1) - self.favours(1)

    @property
    def lone_indicator(self) -> Indicator | None:
        """Its piece, if it is the indicator of one finite threshold and nothing else."""
        if len(self.indicators) == 1 and not self.ramps and self.indicators[0].is_finite:
            return self.indicators[0]
        return None


def _anchor(points: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The point (a, u(a)) of a broken line from which to measure it, so that no large terms cancel.

    u(a) + slope * (x - a) is rounded by a share of |u(a)| + |slope * a|, beyond what x's own rounding costs. The least
    of that is taken over the given points and x = 0, since the points may lie far from any value of X.
    """
    after_zero = 1 + sum(x < 0 for x, _ in points[1:-1])
    left, left_value = map(Fraction, points[after_zero - 1])
    right, right_value = map(Fraction, points[after_zero])
    at_zero = float(left_value - left * (right_value - left_value) / (right - left))  # in exact arithmetic
    slopes = [abs((y1 - y0) / (x1 - x0)) for (x0, y0), (x1, y1) in itertools.pairwise(points) if y0 != y1]
    gentlest = min(slopes, default=0.0)
    return min([*points, (0.0, at_zero)], key=lambda point: abs(point[1]) + gentlest * abs(point[0]))


def cell_up_to(value: float, step: Fraction) -> int:
    """The last multiple of a step that is at most a value, in steps. Multiples are computed as `Multiples` does."""
    nearest = round(value / float(step))
    return nearest if nearest * float(step.numerator) / float(step.denominator) <= value else nearest - 1
