"""A lower bound over all thresholds of a problem's CVaRs, from dual solutions at a few of them.

With multipliers fixed, the Lagrangian depends on a tail's threshold η through  w (side η + E[(side (X - η))+] / mass).
Moving η into the tail lowers that by at most w (1 / mass - 1) for each unit, and moving it out by at most w. So each
dual solution bounds every other threshold by a cone, and the envelope of the cones bounds the union of the LPs. The
least point of the envelope is found by splitting boxes of level indices, so the levels need not be listed.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, replace

import numpy as np

from varlp._util.arrays import Array
from varlp._util.clock import tick
from varlp.measures.costs import Cost
from varlp.measures.pricing import Pricing
from varlp.measures.rows import Proof, Rows

Box = tuple[tuple[int, int], ...]  # the first and last level index, for each tail


MOST_BOXES = 50  # before any low point will do


@dataclass(frozen=True)
class _Cone:
    """`bounds` holds the bound at the last indices of `box`; with a sweep, at all of them."""

    box: Box
    bounds: Array
    falls: list[tuple[float, float]]  # how fast the bound may fall, towards lower and towards higher thresholds
    margin: float | None  # for a proof of infeasibility, what the bound must pass


class Envelope:
    def __init__(self, pricing: Pricing, rows: Rows, cost: Cost) -> None:
        self._pricing, self._rows, self._cost, self._levels = pricing, rows, cost, pricing.levels
        self.tails = rows.tails_with(cost)
        self._cones: list[_Cone] = []
        everything: Box = ((0, self._levels.size - 1),) * len(self.tails)
        self._open: list[tuple[tuple[float, float], int, int, Box]] = [((-math.inf, -math.inf), 0, 0, everything)]

    def at(self, thresholds: tuple[float, ...]) -> tuple[Cost, Rows]:
        """One LP of the union."""
        chosen = dict(zip(self.tails, thresholds))
        return self._cost.fixed(chosen), self._rows.fixed(chosen)

    @property
    def can_sweep(self) -> bool:
        others = self._cost.terms + self._rows.terms + (self._rows.never or Cost()).terms
        return len(self.tails) == 1 and not any(term.is_finite for term in others)

    def add(self, part: Proof, bound: float | None = None) -> bool:
        """`bound` is the part's own, where that is known already. False if the part proves nothing."""
        if len(part.thresholds) != len(self.tails) or not self._rows.admits(part):
            return False
        multipliers, weight = part.multipliers, 0.0 if part.infeasible else 1.0
        weights = dict.fromkeys(self.tails, 0.0)
        for factor, tail in self._rows.lagrangian(self._cost, multipliers, weight).tails:
            weights[tail] += factor
        last = [self._levels.index(threshold) for threshold in part.thresholds]
        part = replace(part, thresholds=tuple(map(self._levels.at, last)), span=min(part.span, *last))
        cost, rows = self.at(part.thresholds)
        combined, priced = rows.lagrangian(cost, multipliers, weight), float(multipliers @ rows.rhs)
        if part.span:
            swept = self._pricing.sweep(combined, rows.never, part.span) if self.can_sweep else None
            if swept is None:
                return False
            lowered = self._levels.between(last[0] - part.span, last[0]) - part.thresholds[0]
            bounds = swept - priced + self.tails[0].side * weights[self.tails[0]] * lowered
        elif part.claimed is not None:
            return self._add_claim(last, part.claimed)
        elif bound is None or part.infeasible:
            bounds = np.array([self._pricing.bound(combined, rows.never, part.potentials) - priced])
        else:
            bounds = np.array([bound])
        falls = [(weights[tail] * (1 / tail.mass - 1), weights[tail])[:: -tail.side] for tail in self.tails]
        margin = rows.infeasibility_margin(part) if part.infeasible else None
        box = tuple((index - part.span, index) for index in last)
        self._cones.append(_Cone(box, np.where(np.isnan(bounds), -np.inf, bounds), falls, margin))  # type: ignore[arg-type]
        return True

    def _add_claim(self, point: list[int], bound: float) -> bool:
        """A solver's word has no multipliers, so it reaches other thresholds only if no row depends on them."""
        in_rows = self._rows.tails_with(Cost())
        falls = []
        for tail in self.tails:
            weight = sum(factor for factor, each in self._cost.tails if each == tail)
            fall = (math.inf, math.inf) if tail in in_rows else (weight * (1 / tail.mass - 1), weight)
            falls.append(fall if tail.side < 0 else (fall[1], fall[0]))
        self._cones.append(_Cone(tuple((index, index) for index in point), np.array([bound]), falls, None))
        return True

    def _least_of(self, cone: _Cone, box: Box) -> float:
        at, least = self._levels.at, cone.bounds[0]
        if len(cone.bounds) > 1:
            ((first, last),), ((low, high),), (down, up) = cone.box, box, cone.falls[0]
            inside = cone.bounds[max(low - first, 0) : max(high - first + 1, 0)].min(initial=math.inf)
            below = cone.bounds[0] - down * (at(first) - at(low)) if low < first else math.inf
            return min(inside, below, cone.bounds[-1] - up * (at(high) - at(last)) if high > last else math.inf)
        for (point, _), (low, high), (down, up) in zip(cone.box, box, cone.falls):
            drop = max(
                down * (at(point) - at(low)) if low < point else 0, up * (at(high) - at(point)) if high > point else 0
            )
            least = least - drop if drop < math.inf else -math.inf
        return float(least)

    def _key(self, box: Box, key: tuple[float, float], seen: int) -> tuple[float, float]:
        """The bound on a box, and how near it is to being proven infeasible, given those from the first cones."""
        bound, nearness = key
        for cone in self._cones[seen:]:
            least = self._least_of(cone, box)
            if cone.margin is None:
                bound = max(bound, least)
            else:
                bound, nearness = math.inf if least > cone.margin else bound, max(nearness, least)
        return bound, nearness

    def _point_short_of(self, enough: float, box: Box) -> tuple[int, ...] | None:
        """With several thresholds the least value may lie along a whole ridge, and any low point is worth solving."""
        centre = tuple((low + high) // 2 for low, high in box)
        lengthy = len(box) > 1 and len(self._open) > MOST_BOXES
        return (
            centre if lengthy and self._key(tuple(zip(centre, centre)), (-math.inf, -math.inf), 0)[0] < enough else None
        )

    def least(self, enough: float = math.inf) -> tuple[float, tuple[int, ...]]:
        """The envelope's least value and where it is; or any bound on it that reaches `enough`."""
        count = len(self._cones)
        while True:
            key, _, seen, box = self._open[0]
            widths = [high - low for low, high in box]
            if seen < count:
                heapq.heapreplace(self._open, (self._key(box, key, seen), sum(widths), count, box))
            elif key[0] >= enough or not any(widths):
                return key[0], tuple(low for low, _ in box)
            elif enough < math.inf and (point := self._point_short_of(enough, box)):
                return key[0], point
            else:
                tick()
                heapq.heappop(self._open)
                widest = widths.index(max(widths))
                low, high = box[widest]
                for half in ((low, (low + high) // 2), ((low + high) // 2 + 1, high)):
                    smaller = (*box[:widest], half, *box[widest + 1 :])
                    size = sum(end - begin for begin, end in smaller)
                    heapq.heappush(self._open, (self._key(smaller, key, 0), size, count, smaller))


def proven(pricing: Pricing, rows: Rows, cost: Cost, proof: Proof, enough: float = math.inf) -> float:
    """The lower bound that a proof gives on the cost of any feasible policy, recomputed."""
    if proof.avoiding:
        rows, cost = rows.avoiding(cost.terms[0]), Cost()
    if not proof.parts and rows.tails_with(Cost()) and not proof.multipliers.any():  # it holds without the rows
        rows, proof = Rows(never=rows.never), replace(proof, multipliers=np.zeros(0))
    if not proof.parts:
        return -math.inf if rows.tails_with(cost) else rows.proven(pricing, cost, proof)
    envelope = Envelope(pricing, rows, cost)
    for part in proof.parts:
        envelope.add(part)
    return envelope.least(enough)[0]
