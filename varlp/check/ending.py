"""Runs that end, by discounting or outside the `live` states:  v = cost + discount * P v,  and v = `ends` outside."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, segment_argmin
from varlp._util.clock import tick
from varlp._util.lu import solver
from varlp.check.base import Recomputation, stationary_pairs
from varlp.check.chains import chain_under
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator
from varlp.measures.pricing import Charge, Potentials
from varlp.model import MDP
from varlp.model.graph import Router, reachable, sure_pairs
from varlp.model.transitions import to_sparse
from varlp.results.policy import Policy
from varlp.tolerances import SAME_VALUE


def values_under(
    mdp: MDP, live: Array, discount: float, pairs: Array, weights: Array, cost: Array, ends: Array
) -> Array:
    """Of a stationary policy; inf where it may get to an end of inf, or never end."""
    chain = to_sparse(chain_under(mdp, pairs, weights))
    failing = ~live & np.isinf(ends)
    if discount == 1:
        backward = (sparse.diags_array(1.0 * live) @ chain).T
        failing = reachable(backward, failing | ~reachable(backward, ~live))
    values, states = np.where(live | failing, 0.0, ends), np.flatnonzero(live & ~failing)
    by_state = np.bincount(mdp.pair_state[pairs], weights * cost[pairs])
    if len(states):
        if (solve := solver(sparse.eye_array(len(states)) - discount * chain[states][:, states])) is None:
            raise ModelError("the policy takes too long to end for double precision")
        for _ in range(2):  # the second round refines
            values[states] += solve((by_state + discount * (chain @ values) - values)[states])
    return np.where(failing, np.inf, values)


def least_values(
    mdp: MDP, live: Array, discount: float, cost: Array, ends: Array, choice: Array | None = None
) -> Array:
    """By policy iteration from `choice`, among the policies that end; -inf if a cycle gains without bound."""
    exits, allowed, ones = ~live & np.isfinite(ends), live[mdp.pair_state], np.ones(mdp.n_states)
    choice = mdp.first_pair[:-1] if choice is None else choice
    if discount == 1:
        allowed = sure_pairs(mdp, allowed, exits)
        ended = np.isfinite(values_under(mdp, live, 1.0, choice, ones, 0 * cost, ends))
        choice = Router(mdp, allowed).lead(choice, ended)
    able, seen = np.logical_or.reduceat(allowed, mdp.first_pair[:-1]), set()
    while True:
        tick("checking")
        values = values_under(mdp, able, discount, choice, ones, cost, np.where(live, np.inf, ends))
        if np.isinf(values[able]).any():
            return np.full(mdp.n_states, -np.inf)
        finite = np.where(np.isinf(values), 0.0, values)
        by_pair = np.where(allowed, cost + discount * mdp.transitions.expect(finite), np.inf)
        best = segment_argmin(by_pair, mdp.first_pair, mdp.pair_state)
        residual = np.where(able, by_pair[best] - finite, 0.0)
        improves = able & (by_pair[best] < by_pair[choice] - SAME_VALUE * np.abs(finite).max())
        if not improves.any() or (key := hash(choice.tobytes())) in seen:
            return values + (min(0.0, residual.min()) / (1 - discount) if discount < 1 else 0.0)
        seen.add(key)
        choice = np.where(improves, best, choice)


class EndingMeans(Recomputation):
    """Means and frequencies with a discount, or until a goal. A `never` event is ending in a `dead` state."""

    follows_x = False

    def __init__(
        self, mdp: MDP, start: Array, live: Array, dead: Array, discount: float, policy: Policy, direction: int
    ) -> None:
        self.mdp, self._start, self._live, self._dead, self._discount = mdp, start, live, dead, discount
        pairs = stationary_pairs(mdp, policy.components[0][1])[0]
        self._choice, self._direction = pairs[np.searchsorted(pairs, mdp.first_pair[:-1])], direction

    def per_use(self, charge: Charge, weight: float) -> Array:
        return weight * charge.by_pair(self.mdp, 0)

    def finishing(self) -> Indicator | None:
        return Indicator.unfinished(self._direction) if self._dead.any() else None

    def _arguments(self, cost: Cost, never: Cost | None) -> tuple[Array, Array]:
        by_pair = cost.as_means(self.mdp.n_pairs)
        return by_pair, np.where(self._dead & (never is not None), np.inf, 0.0)

    def _from_start(self, values: Array) -> float:
        return float(self._start[self._start > 0] @ values[self._start > 0])

    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        chosen = stationary_pairs(self.mdp, policy)
        return (
            self._from_start(values_under(self.mdp, self._live, self._discount, *chosen, *self._arguments(cost, never)))
            + cost.constant
        )

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        return (
            self._from_start(
                least_values(self.mdp, self._live, self._discount, *self._arguments(cost, never), self._choice)
            )
            + cost.constant
        )
