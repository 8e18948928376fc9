"""Steady state.

A policy's cost comes from the long-run frequencies of its chain. For the bound, any bias h will do: a policy that stays
in an end component averages at least the least of  cost + P h - h  over the component's pairs. From the start, it pays
at least any g that is below those floors, the same throughout a component, and no more than P g for any way out.
"""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array, owners
from varlp.check.base import Recomputation, stationary_pairs
from varlp.check.chains import chain_under, frequencies
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.pricing import Charge, Potentials
from varlp.model import MDP
from varlp.model.graph import all_end_components, end_components, sure_pairs
from varlp.model.levels import Levels
from varlp.model.transitions import to_sparse
from varlp.problem import Problem
from varlp.results.certificate import Grid
from varlp.results.policy import Policy
from varlp.tolerances import EPSILON, PRECISE_BIAS, SOLVER_SLACK

MOST_LOWERINGS = 1000


class LongRun(Recomputation):
    def __init__(self, mdp: MDP, problem: Problem, grid: Grid, policy: Policy, optimistic: bool) -> None:
        if grid.follows_total:
            raise ModelError("the certificate is for another horizon")
        self.mdp, self.levels, start = mdp, Levels(mdp.reward_levels[0]), problem.scope.start
        self._start = np.full(mdp.n_states, 1 / mdp.n_states) if start is None else mdp.start_vector(start)
        self._usage: dict[Policy, Array] = {}

    def per_use(self, charge: Charge, weight: float) -> Array:
        return weight * charge.by_pair(self.mdp, 0)

    def _by_pair(self, cost: Cost) -> Array:
        of_reward = self.mdp.expected_by_level(cost.payoff(self.mdp.reward_levels[0]))
        return of_reward if cost.per_use is None else of_reward + cost.per_use

    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        if policy not in self._usage:
            pairs, weights = stationary_pairs(self.mdp, policy)
            by_state = frequencies(chain_under(self.mdp, pairs, weights), self._start)
            self._usage[policy] = np.bincount(pairs, weights * by_state[self.mdp.pair_state[pairs]], self.mdp.n_pairs)
        usage = self._usage[policy]
        return (
            np.inf
            if never is not None and usage @ self._by_pair(never) > 0
            else float(usage @ self._by_pair(cost)) + cost.constant
        )

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        mdp, zero = self.mdp, np.zeros(self.mdp.n_states)
        bias, gain, base = [*(potentials or ()), zero, zero, zero][:3]
        if not all(each.shape == zero.shape and np.isfinite(each).all() for each in (bias, gain, base)):
            return -np.inf
        component, inside = all_end_components(mdp)
        home, allowed = (
            (component, inside) if never is None else end_components(mdp, inside & (self._by_pair(never) == 0))
        )
        floors = _least_in_groups(self._floors(self._by_pair(cost), allowed, bias, gain, base), home)
        if component.max() == 0 or not allowed.any():
            return float(floors.min()) + cost.constant
        return self._through_components(floors, gain, component, inside) + cost.constant

    def _floors(self, cost: Array, allowed: Array, bias: Array, gain: Array, base: Array) -> Array:
        """By state, the least of cost + P h - h with h = base + bias, less what rounding could have added."""
        moves, state = self.mdp.transitions, self.mdp.pair_state
        if base.any():
            drift, size = moves.drift(base)
            cost = cost + drift - 4 * EPSILON * size
        # Elsewhere `expect` may give min(bias), which is a lower bound too. That spares most of a dense model.
        needed = allowed & (cost + bias.min() <= (bias + gain)[state])
        size = np.abs(bias)
        noise = 4 * size.max() if size.max() < PRECISE_BIAS else 2 * (moves.expect(size) + size[state])
        return self.mdp.least_by_state(
            np.where(allowed, cost + moves.expect(bias, needed) - bias[state] - EPSILON * noise, np.inf)
        )

    def _through_components(self, floors: Array, gain: Array, component: Array, inside: Array) -> float:
        """Lower `gain` until it meets the conditions on g. If that takes more than noise, fall back on the least
        floor."""
        mdp, least = self.mdp, float(floors.min())
        usable = sure_pairs(mdp, np.ones(mdp.n_pairs, bool), np.isfinite(floors))
        able = np.isfinite(floors) | np.logical_or.reduceat(usable, mdp.first_pair[:-1])
        if not able[self._start > 0].all():
            return np.inf
        pairs = np.flatnonzero(usable & ~inside)
        exits, origin = to_sparse(mdp.transitions.rows(pairs)).copy(), mdp.pair_state[pairs]
        source = origin[owners(exits.indptr)]
        exits.data[
            (exits.indices == source) | ((component[source] >= 0) & (component[source] == component[exits.indices]))
        ] = 0
        values = given = np.where(able, np.maximum(_least_in_groups(np.minimum(gain, floors), component), least), 0.0)
        scale = np.abs(floors[np.isfinite(floors)]).max()
        for _ in range(MOST_LOWERINGS):
            limit = np.full(mdp.n_states, np.inf)
            np.minimum.at(limit, origin, exits @ values / exits.sum(axis=1))  # a way out is tried until it leaves
            if np.all(values <= limit + 32 * EPSILON * scale):
                return float(self._start @ values)
            values = _least_in_groups(np.minimum(values, limit), component)
            if np.any(values < given - SOLVER_SLACK * scale):
                break
        return least


def _least_in_groups(values: Array, group: Array) -> Array:
    """Each value replaced by the least of its group. Group -1 is left alone."""
    least = np.full(group.max() + 2, np.inf)
    np.minimum.at(least, group, values)
    return np.where(group >= 0, least[group], values)
