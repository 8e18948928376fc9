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
Key = tuple[float, float]  # a bound, and how near it is to a proof of infeasibility
LISTED_POINTS = 4096  # a box of several thresholds with no more is not split


@dataclass(frozen=True)
class _Cone:
    """`bounds` holds the bound at the last indices of `box`; with a sweep, all along its diagonal."""

    box: Box
    bounds: Array
    falls: list[tuple[float, float]]  # how fast the bound may fall, towards lower and towards higher thresholds
    margin: float | None  # for a proof of infeasibility, what the bound must pass

    @property
    def lead(self) -> int:
        """The tail along whose threshold the bound may fall fastest."""
        return max(range(len(self.box)), key=lambda side: sum(self.falls[side]))


class Envelope:
    def __init__(self, pricing: Pricing, rows: Rows, cost: Cost) -> None:
        self._pricing, self._rows, self._cost, self._levels = pricing, rows, cost, pricing.levels
        self.tails = rows.tails_with(cost)
        self._cones: list[_Cone] = []
        self._listed: dict[Box, tuple[int, Array, Array]] = {}
        everything: Box = ((0, self._levels.size - 1),) * len(self.tails)
        self._open: list[tuple[Key, int, int, Box]] = [((-math.inf, -math.inf), 0, 0, everything)]

    def at(self, thresholds: tuple[float, ...]) -> tuple[Cost, Rows]:
        """One LP of the union."""
        chosen = dict(zip(self.tails, thresholds))
        return self._cost.fixed(chosen), self._rows.fixed(chosen)

    def can_sweep(self, part: Proof) -> bool:
        """A sweep moves every threshold alike, so the Lagrangian may have none but the tails'."""
        priced = self._rows.lagrangian(self._cost, part.multipliers, 0.0 if part.infeasible else 1.0)
        payoff = priced.payoff_with(self._rows.never)
        has_fixed_events = any(each.is_finite and each.weight for each in payoff.indicators)
        return not has_fixed_events and not any(ramp.slope for ramp in payoff.ramps)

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
            swept = self._pricing.sweep(combined, rows.never, part.span) if self.can_sweep(part) else None
            if swept is None:
                return False
            lowered = self._levels.between(last[0] - part.span, last[0]) - part.thresholds[0]
            bounds = swept - priced + sum(tail.side * each for tail, each in weights.items()) * lowered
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

    def _least_of_sweep(self, cone: _Cone, box: Box) -> float:
        """Each point is bounded from the point of the diagonal that is nearest along the steepest threshold."""
        lead = cone.lead
        (first, last), (low, high), (down, up) = cone.box[lead], box[lead], cone.falls[lead]
        begin, end = (min(max(index, first), last) - first for index in (low, high))
        step, least = self._levels.at(first + 1) - self._levels.at(first), cone.bounds[begin : end + 1].copy()
        least[0] -= down * step * max(first - low, 0)
        least[-1] -= up * step * max(high - last, 0)
        for side, ((first, _), (low, high), (down, up)) in enumerate(zip(cone.box, box, cone.falls)):
            if side != lead and down + up:
                diagonal = first + np.arange(begin, end + 1)
                least -= step * np.maximum(down * (diagonal - low), up * (high - diagonal))
        return float(least.min())

    def _least_of(self, cone: _Cone, box: Box) -> float:
        at, least = self._levels.at, cone.bounds[0]
        if len(cone.bounds) > 1:
            return self._least_of_sweep(cone, box)
        for (point, _), (low, high), (down, up) in zip(cone.box, box, cone.falls):
            drop = max(
                down * (at(point) - at(low)) if low < point else 0, up * (at(high) - at(point)) if high > point else 0
            )
            least = least - drop if drop < math.inf else -math.inf
        return float(least)

    def _key(self, box: Box, key: Key, seen: int) -> Key:
        """The bound on a box, and how near it is to being proven infeasible, given those from the first cones."""
        bound, nearness = key
        for cone in self._cones[seen:]:
            least = self._least_of(cone, box)
            if cone.margin is None:
                bound = max(bound, least)
            else:
                bound, nearness = math.inf if least > cone.margin else bound, max(nearness, least)
        return bound, nearness

    def _pointwise(self, cone: _Cone, box: Box) -> Array:
        """The cone's bound at every point of a box."""
        indices, (first, last) = np.ix_(*(np.arange(low, high + 1) for low, high in box)), cone.box[cone.lead]
        along = np.clip(indices[cone.lead], first, last) - first
        bound = cone.bounds[along]
        for side, index, own, (down, up) in zip(box, indices, cone.box, cone.falls):
            move = self._levels.between(*side).reshape(index.shape) - self._levels.between(*own)[along]
            bound = bound - np.where(move < 0, down, np.where(move > 0, up, 0.0)) * np.abs(move)
        return bound

    def _listed_key(self, box: Box) -> tuple[Key, tuple[int, ...]]:
        """As `_key`, but point by point, and with the point. Along a ridge, splitting would end only at the points."""
        shape = tuple(high - low + 1 for low, high in box)
        seen, bound, nearness = self._listed.get(box) or (0, np.full(shape, -np.inf), np.full(shape, -np.inf))
        for cone in self._cones[seen:]:
            least = self._pointwise(cone, box)
            if cone.margin is None:
                bound = np.maximum(bound, least)
            else:
                bound, nearness = np.where(least > cone.margin, np.inf, bound), np.maximum(nearness, least)
        self._listed[box] = len(self._cones), bound, nearness
        at = np.unravel_index(np.where(bound == bound.min(), nearness, np.inf).argmin(), shape)
        return (float(bound[at]), float(nearness[at])), tuple(low + int(each) for (low, _), each in zip(box, at))

    def _side_to_split(self, box: Box, widths: list[int]) -> int:
        """The widest of those along which a proof of infeasibility could cut off a part; or else of all.

        Such a proof holds all along an objective's threshold, which may have no end.
        """
        for cone in self._cones if len(box) > 1 else ():
            if cone.margin is not None:
                nearest = tuple((min(max(at, low), high),) * 2 for (_, at), (low, high) in zip(cone.box, box))
                useful = [width * any(fall) for width, fall in zip(widths, cone.falls)]
                if any(useful) and (len(cone.bounds) > 1 or self._least_of(cone, nearest) > cone.margin):
                    return useful.index(max(useful))
        return widths.index(max(widths))

    def least(self, enough: float = math.inf) -> tuple[float, tuple[int, ...]]:
        """The envelope's least value and where it is; or any bound on it that reaches `enough`."""
        count = len(self._cones)
        while True:
            key, _, seen, box = self._open[0]
            widths = [high - low for low, high in box]
            tick()
            if key[0] >= enough or (seen == count and not any(widths)):
                return key[0], tuple(low for low, _ in box)
            if len(box) > 1 and math.prod(width + 1 for width in widths) <= LISTED_POINTS:
                exact, point = self._listed_key(box)
                if exact <= key:
                    return exact[0], point
                heapq.heapreplace(self._open, (exact, sum(widths), count, box))
            elif seen < count:
                heapq.heapreplace(self._open, (self._key(box, key, seen), sum(widths), count, box))
            else:
                heapq.heappop(self._open)
                widest = self._side_to_split(box, widths)
                low, high = box[widest]
                for half in ((low, (low + high) // 2), ((low + high) // 2 + 1, high)):
                    smaller = (*box[:widest], half, *box[widest + 1 :])
                    size = sum(end - begin for begin, end in smaller)
                    heapq.heappush(self._open, (self._key(smaller, key, 0), size, count, smaller))


def proven(pricing: Pricing, rows: Rows, cost: Cost, proof: Proof, enough: float = math.inf) -> float:
    """The lower bound that a proof gives on the cost of any feasible policy, recomputed."""
    if proof.avoiding:
        rows, cost = rows.avoiding(cost.payoff.indicators[0]), Cost()
    if not proof.parts and rows.tails_with(Cost()) and not proof.multipliers.any():  # it holds without the rows
        rows, proof = Rows(never=rows.never), replace(proof, multipliers=np.zeros(0))
    if not proof.parts:
        return -math.inf if rows.tails_with(cost) else rows.proven(pricing, cost, proof)
    envelope = Envelope(pricing, rows, cost)
    for part in proof.parts:
        envelope.add(part)
    return envelope.least(enough)[0]
