"""Dynamic programming on (state, budget left).

With σ = ±1 and h(s) the least σ-total on any way from s to the goal, a run's *level* σ z + h(s) never falls, where z is
its accumulated reward in steps. At the goal it is σ X. Above the `top` level X's side of every threshold is decided,
and the value is that of a plain shortest-path problem. So the budgets b = top - level are solved in rising order:

    V(b, s) = min over pairs of  charge + sum over terms of  weight * V(b - shift, target)

Within one budget, the terms of shift 0 are followed in topological order. A cycle of them is swept from above until
nothing moves, and an action changes only for a strict gain, so circling for ever never looks free.

If cycles of both signs leave no h, shifts may be negative. All budgets of a window are then swept until nothing moves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array, distinct_keys, members, offsets, owners
from varlp._util.compiled import Kernel, helper
from varlp.model.graph import in_runs, sinks_first
from varlp.settings.goal.trip import Trip
from varlp.tolerances import NO_WAY, PROBABILITY_FLOOR, SMALLEST_RATE, SWEEP_GAIN

MOST_SWEEPS = 10_000_000


@dataclass(frozen=True)
class Layout:
    """The live `states` in blocks, sinks first, and their `pairs`, best mean first.

    A term's target is a position in `states`; the next position is the goal, and the one after it a dead end.
    """

    sign: int
    height: Array  # h, by state of the model
    monotone: bool
    states: Array
    first_in_block: Array
    first_pair: Array
    pairs: Array
    first_term: Array
    target: Array
    weight: Array
    shift: Array
    position: Array  # by state of the model

    @property
    def has_cycles(self) -> bool:
        return len(self.first_in_block) <= len(self.states)

    @cached_property
    def period(self) -> int:
        """Levels move only by multiples of this: by 2 on a chessboard, where each wrong step must be undone."""
        return max(int(np.gcd.reduce(self.shift[self.shift > 0])), 1)

    @cached_property
    def for_sweeps(self) -> tuple[Array, tuple[Array, ...]]:
        """Each pair's chance of leaving its (state, budget), and the arrays that `sweep_budgets` takes.

        A pair that can stay is tried until it leaves, so its terms are conditioned on leaving. Unsigned indices spare
        the compiled loop its tests for negative ones.
        """
        first_term, target, weight, shift = self.first_term, self.target, self.weight, self.shift
        moves, leaving = (target != owners(first_term[self.first_pair])) | (shift != 0), np.ones(len(self.pairs))
        if not moves.all():
            pair = owners(first_term)
            leaving[pair[~moves]] = np.bincount(pair, weight * moves)[pair[~moves]]
            first_term, target, shift = offsets(moves)[first_term], target[moves], shift[moves]
            weight = weight[moves] / leaving[pair[moves]]
        indices = (each.astype(np.uint32) for each in (self.first_pair, first_term, target))
        return leaving, (*in_runs(self.first_in_block), *indices, weight, shift)

    @classmethod
    def of(cls, trip: Trip, steps: Array, direction: int) -> Layout:
        """`steps` is each term's reward in steps."""
        hop, mdp, source = trip.hop, trip.mdp, trip.term_state
        sign, height = _orientation(trip, steps, direction)
        shift = np.where(trip.dead[hop.source], 0, sign * steps + height[hop.source] - height[source]).astype(np.int64)
        level = trip.live[source] & trip.live[hop.source] & (shift == 0)
        order, first = sinks_first(source[level], hop.source[level], mdp.n_states)
        states, first = order[trip.live[order]], distinct_keys(offsets(trip.live[order])[first], len(order) + 1)[0]
        position = np.where(trip.goal, len(states), len(states) + 1)
        position[states] = np.arange(len(states))
        pairs = trip.ranked(direction)[0][members(mdp.first_pair, states)[1]]
        terms = members(hop.first_term, pairs)[1]
        first_pair, first_term = offsets(np.diff(mdp.first_pair)[states]), offsets(np.diff(hop.first_term)[pairs])
        moves = position[hop.source[terms]], hop.weight[terms], shift[terms]
        return cls(
            sign,
            height,
            bool(moves[2].min(initial=0) >= 0),
            states,
            first,
            first_pair,
            pairs,
            first_term,
            *moves,
            position,
        )


def _orientation(trip: Trip, steps: Array, direction: int) -> tuple[int, Array]:
    """σ and h. Rewards that are of one sign before the last step need only Dijkstra, so that sign is tried first."""
    on_the_way = steps[trip.live[trip.term_state] & trip.live[trip.hop.source]]
    for sign in sorted((-direction, direction), key=lambda each: bool((each * on_the_way < 0).any())):
        if (height := trip.least_total(sign * steps)) is not None:
            return sign, np.where(trip.dead, 0.0, height)
    return -direction, np.zeros(trip.mdp.n_states)


@Kernel
def sweep_budgets(
    table: Array, choice: Array, begin: int, ending: Array, as_before: Array, slopes: Array, window: int, charge: Array,
    unknown: float, tiny: float, first_in_run: Array, is_cycle: Array, first_pair: Array, first_term: Array,
    target: Array, weight: Array, shift: Array,
) -> int:  # fmt: skip
    """Solve the budgets from `begin`, one for each row of `choice`. Returns the sweeps that changed something.

    The table is a ring of 2^k rows, and two more. Budget b is row b mod 2^k, and pays `ending[b - begin]` at the goal.
    Below budget 0 the values are the first extra row, continued with `slopes[0]`. With a `window` of budgets, they are
    instead those of budget 0; above it they are the second, continued with `slopes[1]`; and the table holds the last
    sweep. A budget marked `as_before` is copied from the one below it. -1 means no convergence.
    """
    n, mask, changes = len(first_pair) - 1, len(table) - 3, 0
    low_row, low_slope = (0, 0.0) if window else (mask + 1, slopes[0])
    is_plain = window == 0 and low_slope == 0
    for budget in range(begin, begin + len(choice)):
        row, chosen = table[budget & mask], choice[budget - begin]
        row[n], row[n + 1] = ending[budget - begin], table[mask + 1, n + 1]
        if as_before[budget - begin]:
            for state in range(n):
                row[state], chosen[state] = table[(budget - 1) & mask, state], choice[budget - begin - 1, state]
            continue
        for state in range(0 if window else n):
            row[state], chosen[state] = unknown, first_pair[state]
        for run in range(len(is_cycle)):
            low, high, repeats = first_in_run[run], first_in_run[run + 1], is_cycle[run]
            for sweeps in range(MOST_SWEEPS + 1):
                moved = False
                for state in range(low, high):
                    best, held = row[state], chosen[state]
                    for pair in range(first_pair[state], first_pair[state + 1]):
                        value = charge[pair]
                        for term in range(first_term[pair], first_term[pair + 1]):
                            left = budget - shift[term]
                            at = low_row if left < 0 else left & mask
                            if is_plain:
                                value += weight[term] * table[np.uint64(at), target[term]]
                            elif 0 < window <= left:
                                value += weight[term] * (table[mask + 2, target[term]] - slopes[-1] * (left - window))
                            else:
                                value += weight[term] * (table[at, target[term]] - low_slope * min(left + 1, 0))
                        gains = value < best - SWEEP_GAIN * abs(best) - tiny
                        best, held, moved = value if gains else best, pair if gains else held, moved | gains
                    if ((abs(best) < PROBABILITY_FLOOR) & (best != 0)) | (abs(best) > NO_WAY):
                        best = best if repeats or window else settled(best)
                    row[state], chosen[state] = best, held
                changes += moved
                if not (moved and repeats):
                    break
                if sweeps == MOST_SWEEPS:
                    return -1
            for state in range(low, high if repeats and window == 0 else low):
                row[state] = settled(row[state])
    return changes


@helper
def settled(value: float) -> float:
    """What stayed unknown is inf, and what headed for 0 is 0. What is possible stays clear of 0."""
    if abs(value) < PROBABILITY_FLOOR:
        return 0.0 if abs(value) < SMALLEST_RATE else np.sign(value) * PROBABILITY_FLOOR
    return np.inf if abs(value) > NO_WAY else value
