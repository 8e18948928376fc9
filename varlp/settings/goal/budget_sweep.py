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

import numpy as np

from varlp._util.arrays import Array, distinct_keys, members, offsets
from varlp._util.compiled import Kernel
from varlp.model.graph import sinks_first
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
    table: Array, choice: Array, begin: int, ending: Array, outside: Array, slopes: Array, window: int,
    first_in_block: Array, first_pair: Array, charge: Array, first_term: Array, target: Array, weight: Array,
    shift: Array, unknown: float, tiny: float,
) -> int:  # fmt: skip
    """Solve the budgets from `begin`, one for each row of `choice`. Returns the sweeps that changed something.

    Budget b is row b & (len(table) - 1), and pays `ending[b - begin]` at the goal. Below budget 0 the values are
    `outside[0]`, continued with `slopes[0]`. With a `window` of budgets, they are instead those of budget 0; above it
    they are `outside[1]`, continued with `slopes[1]`; and the table holds the last sweep. -1 means no convergence.
    """
    n, mask, changes = len(first_pair) - 1, len(table) - 1, 0
    for budget in range(begin, begin + len(choice)):
        row, chosen = table[budget & mask], choice[budget - begin]
        row[n], row[n + 1] = ending[budget - begin], outside[0, n + 1]
        for block in range(len(first_in_block) - 1):
            low, high = first_in_block[block], first_in_block[block + 1]
            for state in range(low, high if window == 0 else low):
                row[state], chosen[state] = unknown, first_pair[state]
            for sweeps in range(MOST_SWEEPS + 1):
                moved = False
                for state in range(low, high):
                    for pair in range(first_pair[state], first_pair[state + 1]):
                        value, leaving, loops = charge[pair], 0.0, False
                        for term in range(first_term[pair], first_term[pair + 1]):
                            to, left = target[term], budget - shift[term]
                            if to == state and left == budget:
                                loops = True
                                continue
                            if left < 0 and window == 0:
                                value += weight[term] * (outside[0, to] - slopes[0] * (left + 1))
                            elif 0 < window <= left:
                                value += weight[term] * (outside[1, to] - slopes[1] * (left - window))
                            else:
                                value += weight[term] * table[max(left, 0) & mask, to]
                            leaving += weight[term]
                        if loops:  # trying until it leaves
                            value = value / leaving if leaving > 0 else np.inf
                        if value < row[state] - SWEEP_GAIN * abs(row[state]) - tiny:
                            row[state], chosen[state], moved = value, pair, True
                changes += moved
                if not moved or high - low == 1:
                    break
                if sweeps == MOST_SWEEPS:
                    return -1
            for state in range(low, high if window == 0 else low):
                size = abs(row[state])
                if size < PROBABILITY_FLOOR:
                    row[state] = 0.0 if size < SMALLEST_RATE else np.sign(row[state]) * PROBABILITY_FLOOR
                elif size > NO_WAY:
                    row[state] = np.inf
    return changes
