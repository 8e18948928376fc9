"""The least long-run average cost inside each end component, by policy iteration.

A bias h proves a bound by itself: no policy that stays in a component averages less than the least of
cost + P h - h over the component's pairs. So the iteration may be heuristic; only its last h is trusted.

In a slowly mixing chain h is so large that its rounding error hides a tie. It is then held as a base plus a correction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from varlp._util.arrays import Array, group_argmin, segment_argmin
from varlp._util.clock import tick
from varlp.model import MDP
from varlp.model.graph import Router, class_leaders, closed_classes, reachable
from varlp.settings.steady.chain import restricted
from varlp.settings.steady.poisson import Poisson
from varlp.tolerances import EPSILON, GAIN_GAP, PRECISE_BIAS, REUSABLE_BIAS, SAME_VALUE, TRAP_RIM

WARM_UP_SWEEPS = 24
UNWARMED_UP_TO = 8  # states, for which a round of policy iteration is quicker than the warm-up
MOST_ESCAPES = 6
MOST_POLISHING_ROUNDS = 5  # more would only chase noise among tied policies


@dataclass(frozen=True)
class Gains:
    choice: Array  # a pair for each state; one closed class in each component
    base: Array
    bias: Array
    gain: Array  # by component
    floor: Array  # by component: the bound that the bias proves


class Components:
    """End components, given as each state's component and the pairs that stay inside."""

    def __init__(self, mdp: MDP, component: Array, inside: Array) -> None:
        self.mdp, self.component, self.inside = mdp, component, inside
        self.count = int(component.max()) + 1
        self.states = np.flatnonzero(component >= 0)
        self.router = Router(mdp, inside)
        self._last: tuple[Array, Array] | None = None  # a choice, and its bias per unit of the cost's range

    def least(self, by_state: Array) -> Array:
        """The least value in each component."""
        result = np.full(self.count, np.inf)
        np.minimum.at(result, self.component[self.states], by_state[self.states])
        return result

    def backup(self, cost: Array, bias: Array, ceiling: Array) -> Array:
        """cost + P h for each inside pair, or a lower bound on it where that is above the state's ceiling."""
        needed = None
        if self.mdp.transitions.is_dense:
            needed = self.inside & (cost + bias.min() <= ceiling[self.mdp.pair_state])
        return np.where(self.inside, cost + self.mdp.transitions.expect(bias, needed), np.inf)

    def floors(self, values: Array, bias: Array) -> Array:
        """The bound on each component's gain from one backup, less what rounding could have added."""
        size = np.abs(bias)
        if size.max() < PRECISE_BIAS:
            return self.least(np.minimum.reduceat(values, self.mdp.first_pair[:-1]) - bias - 4 * EPSILON * size.max())
        values = values - 2 * EPSILON * self.mdp.transitions.expect(size)  # a far trap's bias should not blur the rest
        return self.least(np.minimum.reduceat(values, self.mdp.first_pair[:-1]) - bias - 2 * EPSILON * size)

    def shaped(self, cost: Array, base: Array) -> Array:
        """cost + P base - base, rounded down. It has the same gains as `cost`."""
        if not base.any():
            return cost
        drift, size = self.mdp.transitions.drift(base)
        return cost + drift - 4 * EPSILON * size

    def solve(self, cost: Array, preference: Array) -> Gains:
        """`preference` is a second cost for each pair, which breaks ties in the first policy."""
        unit = np.ptp(cost[self.inside])
        choice = self._first_choice(np.where(self.inside, cost, np.inf), preference, unit)
        zero = np.zeros(self.mdp.n_states)
        unproven = Gains(choice, zero, zero, zero, np.full(self.count, -np.inf))
        found, bias, floor = self._iterate(cost, zero, unproven, math.inf)
        if bias.any() and np.any(found.gain - floor > GAIN_GAP * np.abs(found.gain) + SAME_VALUE * unit):
            found = self._iterate(self.shaped(cost, bias), bias, found, MOST_POLISHING_ROUNDS)[0]
        total = found.base + found.bias
        self._last = (found.choice, total / unit) if 0 < np.abs(total).max() < REUSABLE_BIAS * unit else None
        return found

    def _iterate(self, cost: Array, base: Array, best: Gains, most_rounds: float) -> tuple[Gains, Array, Array]:
        """Policy iteration from `best.choice`, on a cost shaped by `base`.

        Returns the last policy with the best proof so far, since among tied policies the last proof may be poor; and
        the last bias and floor.
        """
        mdp, choice, seen = self.mdp, best.choice, set[int]()
        while True:
            tick(f"policy iteration, round {len(seen) + 1}")
            choice, gain, bias, damped = self._evaluated(choice, cost)
            values = self.backup(cost, bias, bias + gain[self.component])
            floor = self.floors(values, bias)
            if floor.sum() >= best.floor.sum():
                best = Gains(choice, base, bias, gain, floor)
            if np.all(gain - floor <= GAIN_GAP * np.abs(gain)) and not damped:
                break
            better = segment_argmin(values, mdp.first_pair, mdp.pair_state)
            improves = values[better] < values[choice] - 16 * EPSILON * (np.abs(bias).max() + np.abs(gain).max())
            if not improves.any() or len(seen) >= most_rounds or (key := hash(choice.tobytes())) in seen:
                break
            seen.add(key)
            choice = np.where(improves, better, choice)
        return Gains(choice, best.base, best.bias, gain, best.floor), bias, floor

    def _evaluated(self, choice: Array, cost: Array) -> tuple[Array, Array, Array, bool]:
        """The choice with one closed class in each component, its gain and bias, and whether those are damped."""
        states, bias = self.states, np.zeros(self.mdp.n_states)
        for escapes in range(MOST_ESCAPES + 1):
            choice, poisson = self._one_class_each(choice, cost)
            gain, bias[states] = poisson.solve(cost[choice[states]])
            if not poisson.damped or escapes == MOST_ESCAPES:
                break
            # Improvement would drain a trap from its rim, a few states a round. Lead all of it out at once.
            height = bias - self.least(bias)[self.component]
            choice = self.router.lead(choice, (height <= TRAP_RIM * height[states].max()) | (self.component < 0))
        return choice, gain, bias, poisson.damped

    def _first_choice(self, cost: Array, preference: Array, unit: float) -> Array:
        """Greedy after some value iteration, which starts from the last bias or the distance to the cheapest states."""
        mdp, begins = self.mdp, self.mdp.first_pair[:-1]
        values, by_state, slack = cost, np.minimum.reduceat(cost, begins), 0.0
        spread = np.ptp(by_state[self.states])
        if self._last is not None:
            preference = preference.copy()
            preference[self._last[0]] = -np.inf
        if spread > 0 and not mdp.transitions.is_dense and mdp.n_states > UNWARMED_UP_TO:
            if self._last is None:
                cheapest = (self.component >= 0) & (by_state <= self.least(by_state)[self.component])
                bias = np.nan_to_num(self.router.steps_to(cheapest), posinf=0.0) * spread
            else:
                bias = self._last[1] * unit
                slack = SAME_VALUE * np.abs(bias).max()
            for _ in range(WARM_UP_SWEEPS):
                values = mdp.transitions.expect(bias)
                values += cost
                by_state = np.minimum.reduceat(values, begins)
                bias = 0.1 * bias + 0.9 * np.where(self.component >= 0, by_state, 0.0)  # damped, for periodic chains
        tied = values <= (by_state + SAME_VALUE * np.abs(by_state) + slack)[mdp.pair_state]
        return segment_argmin(np.where(tied, preference, np.inf), mdp.first_pair, mdp.pair_state)

    def _one_class_each(self, choice: Array, cost: Array) -> tuple[Array, Poisson]:
        """Where a component has several closed classes, keep the best and lead the others to it."""
        states, group = self.states, self.component[self.states]
        chain = restricted(self.mdp.transitions.rows(choice[states]), states)
        label = closed_classes(chain)
        leaders = class_leaders(label)
        if len(leaders) == self.count:
            return choice, Poisson(chain, group, leaders[np.argsort(group[leaders])])
        recurrent = np.flatnonzero(label >= 0)
        classes = Poisson(restricted(chain, recurrent), label[recurrent], np.searchsorted(recurrent, leaders))
        kept = group_argmin(classes.solve(cost[choice[states[recurrent]]])[0], group[leaders])
        arrives = np.zeros(self.mdp.n_states, bool)
        arrives[states] = reachable(chain.T, np.isin(label, kept))
        choice = self.router.lead(choice, arrives)
        return choice, Poisson(restricted(self.mdp.transitions.rows(choice[states]), states), group, leaders[kept])
