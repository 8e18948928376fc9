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
from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array, distinct_keys, members, offsets, owners
from varlp._util.compiled import Kernel, borrowing_helper
from varlp.model.graph import in_runs, sinks_first
from varlp.settings.goal.trip import Trip
from varlp.tolerances import NO_WAY, PROBABILITY_FLOOR, SMALLEST_RATE, SWEEP_GAIN

MOST_SWEEPS = 10_000_000
NO_CONVERGENCE = -1
EXTRA_ROWS = 2  # of a table, after its ring


class Moves(NamedTuple):
    """A layout's arrays as the sweeps read them. Unsigned indices spare the compiled loop its tests for negatives.

    A *run* of states is one cycle of shift 0, or a stretch without any, which a single sweep solves.
    """

    first_in_run: Array
    is_cycle: Array  # by run
    first_pair: Array
    first_term: Array
    target: Array
    weight: Array
    shift: Array


class SweepCosts(NamedTuple):
    """The numbers of one pass that do not depend on the budget."""

    charge: Array  # by pair, for all its tries until it leaves
    slope_below: float  # of the values below budget 0, for each level
    slope_above: float  # and of those above a window of budgets
    unknown: float  # above every true value
    tiny: float  # a gain up to this does not count


@dataclass(frozen=True)
class Layout:
    """The live `states` in blocks, sinks first, and their `pairs`, best mean first.

    A term's target is a position in `states`; the next position is the goal, and the one after it a dead end.
    """

    sign: int  # σ
    height: Array  # h, by state of the model
    monotone: bool  # whether no shift is negative
    states: Array
    first_in_block: Array
    first_pair: Array
    pairs: Array
    first_term: Array
    target: Array
    weight: Array
    shift: Array
    position: Array  # by state of the model

    @classmethod
    def of(cls, trip: Trip, steps: Array, direction: int) -> Layout:
        """`steps` is each term's reward in steps."""
        mdp = trip.mdp
        hop = trip.hop
        state = trip.term_state
        next_state = hop.source
        sign, height = _orientation(trip, steps, direction)
        shift = np.where(trip.dead[next_state], 0, sign * steps + height[next_state] - height[state]).astype(np.int64)

        keeps_level = trip.live[state] & trip.live[next_state] & (shift == 0)
        order, first_in_block = sinks_first(state[keeps_level], next_state[keeps_level], mdp.n_states)
        is_live = trip.live[order]
        states = order[is_live]
        position = np.where(trip.goal, len(states), len(states) + 1)
        position[states] = np.arange(len(states))

        pairs = trip.ranked(direction)[members(mdp.first_pair, states)[1]]
        terms = members(hop.first_term, pairs)[1]
        shift = shift[terms]
        return cls(
            sign=sign,
            height=height,
            monotone=bool(shift.min(initial=0) >= 0),
            states=states,
            first_in_block=distinct_keys(offsets(is_live)[first_in_block], len(order) + 1)[0],
            first_pair=offsets(np.diff(mdp.first_pair)[states]),
            pairs=pairs,
            first_term=offsets(np.diff(hop.first_term)[pairs]),
            target=position[next_state[terms]],
            weight=hop.weight[terms],
            shift=shift,
            position=position,
        )

    @property
    def has_cycles(self) -> bool:
        """Whether the terms of shift 0 form a cycle of several states."""
        return len(self.first_in_block) <= len(self.states)

    @property
    def best_mean_pairs(self) -> Array:
        """By position, the model's pair with the best mean."""
        return self.pairs[self.first_pair[:-1]]

    @cached_property
    def period(self) -> int:
        """Levels move only by multiples of this: by 2 on a chessboard, where each wrong step must be undone."""
        return max(int(np.gcd.reduce(self.shift[self.shift > 0])), 1)

    @cached_property
    def for_sweeps(self) -> tuple[Array, Moves]:
        """Each pair's chance of leaving its (state, budget), and the moves.

        A pair that can stay is tried until it leaves, so its terms are conditioned on leaving.
        """
        first_term = self.first_term
        target = self.target
        weight = self.weight
        shift = self.shift
        leaves = (target != owners(first_term[self.first_pair])) | (shift != 0)
        leaving = np.ones(len(self.pairs))
        if not leaves.all():
            pair = owners(first_term)
            can_stay = pair[~leaves]
            leaving[can_stay] = np.bincount(pair, weight * leaves)[can_stay]
            first_term = offsets(leaves)[first_term]
            target = target[leaves]
            weight = weight[leaves] / leaving[pair[leaves]]
            shift = shift[leaves]
        first_in_run, is_cycle = in_runs(self.first_in_block)
        return leaving, Moves(
            first_in_run=first_in_run,
            is_cycle=is_cycle,
            first_pair=self.first_pair.astype(np.uint32),
            first_term=first_term.astype(np.uint32),
            target=target.astype(np.uint32),
            weight=weight,
            shift=shift,
        )


def _orientation(trip: Trip, steps: Array, direction: int) -> tuple[int, Array]:
    """σ and h. Rewards that are of one sign before the last step need only Dijkstra, so that sign is tried first."""
    on_the_way = steps[trip.live[trip.term_state] & trip.live[trip.hop.source]]
    for sign in sorted((-direction, direction), key=lambda each: bool((each * on_the_way < 0).any())):
        height = trip.least_total(sign * steps)
        if height is not None:
            return sign, np.where(trip.dead, 0.0, height)
    return -direction, np.zeros(trip.mdp.n_states)


@Kernel
def sweep_budgets(
    table: Array, choice: Array, begin: int, ending: Array, as_before: Array,
    window: int, moves: Moves, costs: SweepCosts,
) -> int:  # fmt: skip
    """Solve the budgets from `begin`. Returns how many sweeps changed something, or NO_CONVERGENCE.

    `table` holds V by budget and position. It is a ring of 2^k rows, with budget b in row b mod 2^k, and then the
    values just below budget 0 and those just above the window. For each budget to solve, `choice` has a row for the
    best pairs, `ending` the cost of arriving, and `as_before` whether it only repeats the budget below it.

    Where shifts can be negative, `window` is the number of budgets, and this is one more sweep over the table and
    the choices as they stand. Otherwise `window` is 0, and each budget is solved afresh.
    """
    n_states = len(moves.first_pair) - 1
    goal = n_states
    dead_end = n_states + 1
    ring = len(table) - EXTRA_ROWS
    changes = 0
    for index in range(len(choice)):
        budget = begin + index
        values = table[budget & (ring - 1)]
        chosen = choice[index]
        values[goal] = ending[index]
        values[dead_end] = table[ring, dead_end]
        if as_before[index]:
            for state in range(n_states):
                values[state] = table[(budget - 1) & (ring - 1), state]
                chosen[state] = choice[index - 1, state]
            continue
        if window == 0:
            for state in range(n_states):
                values[state] = costs.unknown
                chosen[state] = moves.first_pair[state]
        for run in range(len(moves.is_cycle)):
            sweeps = 0
            while sweep_run(table, values, chosen, budget, run, window, moves, costs):
                sweeps += 1
                if not moves.is_cycle[run]:
                    break
                if sweeps > MOST_SWEEPS:
                    return NO_CONVERGENCE
            changes += sweeps
            if moves.is_cycle[run] and window == 0:
                for state in range(moves.first_in_run[run], moves.first_in_run[run + 1]):
                    values[state] = settled(values[state])
    return changes


@borrowing_helper
def sweep_run(
    table: Array, values: Array, chosen: Array, budget: int, run: int, window: int, moves: Moves, costs: SweepCosts
) -> bool:
    """Improve each state of a run once, in the budget's `values` and `chosen` pairs. Returns whether any gained."""
    first_in_run, is_cycle, first_pair, first_term, target, weight, shift = moves
    charge, slope_below, slope_above, _, tiny = costs
    ring = len(table) - EXTRA_ROWS
    row_below = ring
    if window > 0:  # below budget 0 the values are those of budget 0
        row_below = 0
        slope_below = 0.0
    is_flat_outside = window == 0 and slope_below == 0
    is_last_sweep = window == 0 and not is_cycle[run]
    moved = False
    for state in range(first_in_run[run], first_in_run[run + 1]):
        best = values[state]
        held = chosen[state]
        for pair in range(first_pair[state], first_pair[state + 1]):
            value = charge[pair]
            for term in range(first_term[pair], first_term[pair + 1]):
                left = budget - shift[term]
                row = row_below if left < 0 else left & (ring - 1)
                if is_flat_outside:  # the usual case, and the quickest
                    following = table[np.uint64(row), target[term]]
                elif 0 < window <= left:
                    following = table[ring + 1, target[term]] - slope_above * (left - window)
                else:
                    following = table[row, target[term]] - slope_below * min(left + 1, 0)
                value += weight[term] * following
            gains = value < best - SWEEP_GAIN * abs(best) - tiny
            best = value if gains else best  # no branch: a processor cannot predict which pair gains
            held = pair if gains else held
            moved |= gains
        is_extreme = ((abs(best) < PROBABILITY_FLOOR) & (best != 0)) | (abs(best) > NO_WAY)
        if is_extreme and is_last_sweep:
            best = settled(best)
        values[state] = best
        chosen[state] = held
    return moved


@borrowing_helper
def settled(value: float) -> float:
    """What stayed unknown is inf, and what headed for 0 is 0. What is possible stays clear of 0."""
    if abs(value) < PROBABILITY_FLOOR:
        return 0.0 if abs(value) < SMALLEST_RATE else np.sign(value) * PROBABILITY_FLOOR
    if abs(value) > NO_WAY:
        return np.inf
    return value
