"""Runs that end, by discounting or outside the `live` states:  v = cost + discount * P v,  and v = `ends` outside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from varlp._util.absorption import REMEDY, Absorption, absorption
from varlp._util.arrays import Array, segment_argmin
from varlp._util.clock import tick
from varlp._util.types import Matrix
from varlp.check.base import Recomputation, first_pairs, stationary_pairs
from varlp.check.chains import chain_under
from varlp.errors import ModelError, SolverError
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator
from varlp.measures.pricing import Charge, Potentials
from varlp.model import MDP
from varlp.model.graph import Router, reachable, sure_pairs
from varlp.model.transitions import to_sparse
from varlp.results.policy import Policy
from varlp.tolerances import FEASIBILITY, OPTIMALITY, SAME_VALUE


class _Followed(NamedTuple):
    """A stationary policy's v, and its `runs` among the `unknown` states; None if there are no such states."""

    values: Array
    unknown: Array
    runs: Absorption | None


class EndingRuns(NamedTuple):
    """Solves for v. A `cost` is by pair, and `ends` is by state."""

    mdp: MDP
    live: Array
    discount: float = 1.0

    def values_under(self, pairs: Array, weights: Array, cost: Array, ends: Array, start: Array | None = None) -> Array:
        """v of a stationary policy; inf where it may get to an end of inf, or never end.

        Runs from the `start` must not be too long to follow.
        """
        values, unknown, runs = self._followed(pairs, weights, cost, ends)
        if start is not None and runs is not None:
            runs.check_can_follow(start[unknown])
        return values

    def _failing(self, chain: Matrix, ends: Array) -> Array:
        """By state: whether v is inf."""
        failing = ~self.live & np.isinf(ends)
        if self.discount < 1:
            return failing
        backward = (sparse.diags_array(self.live.astype(float)) @ chain).T
        never_ends = ~reachable(backward, ~self.live)
        return reachable(backward, failing | never_ends)

    def _followed(self, pairs: Array, weights: Array, cost: Array, ends: Array) -> _Followed:
        mdp, live, discount = self
        chain = to_sparse(chain_under(mdp, pairs, weights))
        failing = self._failing(chain, ends)
        values = np.where(live | failing, 0.0, ends)
        unknown = np.flatnonzero(live & ~failing)
        by_state = np.bincount(mdp.pair_state[pairs], weights * cost[pairs])
        runs = None
        if len(unknown):
            gain = by_state + discount * (chain @ values)
            runs = absorption(chain, unknown, discount)
            values[unknown] = runs.totals(gain[unknown])
            residual = by_state + discount * (chain @ values) - values
            if np.abs(residual[unknown]).max() > FEASIBILITY * np.abs(values).max():
                raise ModelError("the policy's values do not solve its equations")
        return _Followed(np.where(failing, np.inf, values), unknown, runs)

    def least_values(self, cost: Array, ends: Array, choice: Array | None = None, start: Array | None = None) -> Array:
        """The least v among policies that end, by policy iteration from `choice`; -inf if a cycle gains for ever.

        Runs from the `start` must not be so long that noise hides which actions are best.
        """
        mdp, live, discount = self
        surely = np.ones(mdp.n_states)
        allowed = live[mdp.pair_state]
        if choice is None:
            choice = mdp.first_pair[:-1]
        if discount == 1:  # keep to the pairs with which runs can surely end, and start from a policy that does
            allowed = sure_pairs(mdp, allowed, ~live & np.isfinite(ends))
            ends_already = ~self._failing(to_sparse(chain_under(mdp, choice, surely)), ends)
            choice = Router(mdp, allowed).lead(choice, ends_already)
        can_end = np.logical_or.reduceat(allowed, mdp.first_pair[:-1])
        runs = EndingRuns(mdp, can_end, discount)
        ends = np.where(live, np.inf, ends)
        seen = set()  # noise can make policy iteration cycle
        while True:
            tick("checking")
            followed = runs._followed(choice, surely, cost, ends)
            values = followed.values
            if np.isinf(values[can_end]).any():
                return np.full(mdp.n_states, -np.inf)
            finite = np.where(np.isinf(values), 0.0, values)
            by_pair = np.where(allowed, cost + discount * mdp.transitions.expect(finite), np.inf)
            best = segment_argmin(by_pair, mdp.first_pair, mdp.pair_state)
            improves = can_end & (by_pair[best] < by_pair[choice] - SAME_VALUE * np.abs(finite).max())
            if not improves.any() or hash(choice.tobytes()) in seen:
                break
            seen.add(hash(choice.tobytes()))
            choice = np.where(improves, best, choice)
        if start is not None:
            self._check_choice_is_clear(followed, choice, cost, by_pair, start)
        if discount >= 1:
            return values
        residual = np.where(can_end, by_pair[best] - finite, 0.0)
        return values + min(0.0, residual.min()) / (1 - discount)  # no policy gains more than that in every step

    def _check_choice_is_clear(
        self, followed: _Followed, choice: Array, cost: Array, by_pair: Array, start: Array
    ) -> None:
        """Another pair whose value is within noise of the chosen one's may gain that much at every visit."""
        values, unknown, runs = followed
        if runs is None or not runs.is_long:
            return
        mdp = self.mdp
        sizes = np.abs(np.where(np.isinf(values), 0.0, values))
        chosen = choice[mdp.pair_state]
        noise = SAME_VALUE * (np.abs(cost) + mdp.transitions.expect(sizes))
        pairs = np.flatnonzero(np.isfinite(by_pair))
        rivals = pairs[by_pair[pairs] < by_pair[chosen[pairs]] + noise[pairs]]
        other_moves = abs(mdp.transitions.rows(rivals) - mdp.transitions.rows(chosen[rivals])).sum(axis=1) > 0
        rivals = rivals[other_moves | (cost[rivals] < cost[chosen[rivals]])]
        gain = np.zeros(mdp.n_states)
        np.maximum.at(gain, mdp.pair_state[rivals], by_pair[chosen[rivals]] - by_pair[rivals] + noise[rivals])
        at_stake = start[unknown] @ runs.totals(gain[unknown])
        if at_stake > OPTIMALITY * (start @ sizes):
            raise SolverError(f"runs last so long that double precision cannot tell which actions are best; {REMEDY}")


class EndingMeans(Recomputation):
    """Means and frequencies with a discount, or until a goal. A `never` event is ending in a `dead` state."""

    follows_x = False

    def __init__(self, runs: EndingRuns, start: Array, policy: Policy, *, dead: Array, direction: int) -> None:
        self.mdp = runs.mdp
        self._runs = runs
        self._start = start
        self._dead = dead
        self._direction = direction
        _, first_component = policy.components[0]
        pairs, _ = stationary_pairs(self.mdp, first_component)
        self._choice = first_pairs(self.mdp, pairs)

    def per_use(self, charge: Charge, weight: float) -> Array:
        return weight * charge.by_pair(self.mdp, 0)

    def finishing(self) -> Indicator | None:
        return Indicator.unfinished(self._direction) if self._dead.any() else None

    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        pairs, weights = stationary_pairs(self.mdp, policy)
        by_pair = cost.as_means(self.mdp.n_pairs)
        values = self._runs.values_under(pairs, weights, by_pair, self._ends(never), self._start)
        return self._from_start(values) + cost.constant

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        by_pair = cost.as_means(self.mdp.n_pairs)
        values = self._runs.least_values(by_pair, self._ends(never), self._choice, self._start)
        return self._from_start(values) + cost.constant

    def _ends(self, never: Cost | None) -> Array:
        return np.where(self._dead, 0.0 if never is None else np.inf, 0.0)

    def _from_start(self, values: Array) -> float:
        return float(self._start[self._start > 0] @ values[self._start > 0])
