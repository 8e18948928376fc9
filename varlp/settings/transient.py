"""The least expected total of a run that ends: by discounting, or in a state that is not `live`.

    v(s) = min over pairs of  cost + discount * P v      in live states,        v = `ends` in the others

Without a discount this is the stochastic shortest path problem, over the policies that surely end. Policy iteration
starts from one of those and changes an action only for a strict gain, so a free cycle never looks free. If it still
arrives at a policy that does not end, the cycle at fault has a negative cost.
"""

from __future__ import annotations

import numpy as np

from varlp._util.absorption import absorption
from varlp._util.arrays import Array, segment_argmin
from varlp._util.clock import tick
from varlp._util.types import Matrix
from varlp.lp.program import Basis
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator, Payoff
from varlp.measures.pricing import Charge
from varlp.model import MDP
from varlp.model.graph import Router, closed_classes, reachable, sure_pairs
from varlp.model.transitions import to_sparse
from varlp.results.distribution import Distribution
from varlp.results.policy import Policy, StationaryPolicy
from varlp.settings.base import Cheapest, Setting, Unbounded, stationary_per_use
from varlp.settings.evaluated import Evaluation
from varlp.settings.occupancy import Occupancy, pair_block, state_block
from varlp.settings.steady.chain import chain_of, pairs_of
from varlp.tolerances import NEGLIGIBLE_FLOW, PROBABILITY_FLOOR, SAME_VALUE

WARM_UP_SWEEPS = 20


class Transient:
    """The runs of a model that end on leaving its `live` states. A *choice* is a pair for each state."""

    def __init__(self, mdp: MDP, live: Array, discount: float = 1.0) -> None:
        self.mdp = mdp
        self.live = live
        self.discount = discount
        self._states = np.flatnonzero(live)
        self._last_choice: Array | None = None  # where the next solve starts

    def values(self, chain: Matrix, cost: Array, ends: Array) -> Array:
        """The values of a policy that ends, given its chain and its cost by state."""
        values = np.where(self.live, 0.0, ends)
        if len(self._states):
            gain = cost + self.discount * (chain @ values)
            values[self._states] = absorption(chain, self._states, self.discount).totals(gain[self._states])
        return values

    def usage(self, policy: Policy, start: Array) -> Array:
        """The expected, discounted, uses of each pair by a stationary policy that ends."""
        pairs, weights = pairs_of(self.mdp, policy)
        chain = chain_of(self.mdp, pairs, weights)
        among = self
        if self.discount >= 1:  # the policy may circle in states that it never gets to
            among = Transient(self.mdp, self.live & reachable(chain, start > 0))
        usage = np.zeros(self.mdp.n_pairs)
        usage[pairs] = weights * among._visits(chain, start)[self.mdp.pair_state[pairs]]
        return usage

    def _visits(self, chain: Matrix, start: Array) -> Array:
        """The expected, discounted, visits to each live state."""
        visits = np.zeros(self.mdp.n_states)
        if len(self._states):
            visits[self._states] = absorption(chain, self._states, self.discount).visits(start[self._states])
        return visits

    def ending(self, choice: Array, allowed: Array, exits: Array) -> Array:
        """`choice`, changed where it never gets to one of the `exits`."""
        if self.discount < 1:
            return choice
        arrives = reachable(self.mdp.transitions.rows(choice).T, exits)
        return choice if arrives[self.live].all() else Router(self.mdp, allowed).lead(choice, arrives)

    def warmed_up(self, cost: Array, values: Array) -> Array:
        """Each pair's value after some value iteration."""
        for _ in range(WARM_UP_SWEEPS):
            by_pair = self.mdp.transitions.expect(values if self.discount == 1 else self.discount * values)
            by_pair += cost
            least = self.mdp.least_by_state(by_pair)
            values = np.where(self.live & np.isfinite(least), least, values)
        return by_pair

    def solve(self, cost: Array, ends: Array) -> tuple[Array, Array]:
        """A best pair for each state, and a lower bound on its value that is tight up to noise.

        A cost or an end of inf is to be avoided; the value is inf where it cannot be.
        """
        mdp = self.mdp
        exits = ~self.live & np.isfinite(ends)
        live_pairs = self.live[mdp.pair_state]
        allowed = live_pairs & np.isfinite(cost)
        has_something_to_avoid = (allowed != live_pairs).any() or not (exits | self.live).all()
        if has_something_to_avoid:
            allowed = sure_pairs(mdp, allowed, exits)
        can_end = np.logical_or.reduceat(allowed, mdp.first_pair[:-1])
        among = self if (can_end == self.live).all() else Transient(mdp, can_end, self.discount)
        cost = np.where(allowed, cost, np.inf)
        ends = np.where(exits, ends, 0.0)

        choice = self._last_choice
        if choice is None or not allowed[choice[can_end]].all():
            greedy = segment_argmin(among.warmed_up(cost, ends), mdp.first_pair, mdp.pair_state)
            choice = among.ending(greedy, allowed, exits)
        choice, values = among._policy_iteration(choice, cost, ends, exits)
        self._last_choice = choice
        return choice, np.where(can_end | exits, values, np.inf)

    def _policy_iteration(self, choice: Array, cost: Array, ends: Array, exits: Array) -> tuple[Array, Array]:
        """The best choice and its values, from a choice that ends."""
        mdp = self.mdp
        may_circle = self.discount == 1 and cost.min() < 0
        seen: set[int] = set()  # noise can lead back to an earlier choice
        while True:
            tick(f"policy iteration, round {len(seen) + 1}")
            chain = mdp.transitions.rows(choice)
            if may_circle:
                self._check_ends(chain, exits)
            values = self.values(chain, np.where(self.live, cost[choice], 0.0), ends)
            by_pair = cost + self.discount * mdp.transitions.expect(values)
            best = segment_argmin(by_pair, mdp.first_pair, mdp.pair_state)
            improves = self.live & (by_pair[best] < by_pair[choice] - SAME_VALUE * np.abs(values).max())
            key = hash(choice.tobytes())
            if not improves.any() or key in seen:
                break
            seen.add(key)
            choice = np.where(improves, best, choice)
        if self.discount < 1:  # allow for the gain that is left, at every step, so that the values are a bound
            residual = (by_pair[best] - values)[self.live].min(initial=0.0)
            values += min(0.0, residual) / (1 - self.discount)
        return choice, values

    def _check_ends(self, chain: Matrix, exits: Array) -> None:
        """Raise `Unbounded`, with the states of its cycles, if a chain can circle for ever."""
        stuck = self.live & ~reachable(chain.T, exits)
        if stuck.any():
            raise Unbounded(np.flatnonzero(stuck & (closed_classes(chain) >= 0)))


class StationaryMeans(Setting):
    """Means and frequencies of a run that ends. A `never` event is ending in a `dead` state."""

    follows_x = False

    def __init__(self, runs: Transient, start: Array, direction: int, dead: Array | None = None) -> None:
        self.mdp = runs.mdp
        self.runs = runs
        self.start = start
        self.direction = direction
        self.dead = np.zeros(self.mdp.n_states, bool) if dead is None else dead

    def per_use(self, charge: Charge, weight: float) -> Array:
        return stationary_per_use(self.mdp, charge, weight) * self.runs.live[self.mdp.pair_state]

    def finishing(self) -> Indicator | None:
        return Indicator.unfinished(self.direction) if self.dead.any() else None

    def opening_policy(self) -> Policy:
        found = self.cheapest(Cost(-self.direction * self.mdp.pair_values()), None)
        assert found is not None
        return found.policy

    def cheapest(self, cost: Cost, never: Cost | None) -> Cheapest | None:
        ends = np.zeros(self.mdp.n_states)
        if never is not None:
            ends[self.dead] = np.inf
        choice, values = self.runs.solve(cost.as_means(self.mdp.n_pairs), ends)
        least = float(self.from_start(values)) + cost.constant
        if least == np.inf:
            return None
        return Cheapest(lambda: StationaryPolicy.of_pairs(self.mdp, choice), least, least, values + cost.constant)

    def _evaluate(self, policy: Policy) -> Evaluation:
        """The usage and, if there are dead ends, a distribution that has only the chance of ending in one."""
        usage = self.runs.usage(policy, self.start)
        if not self.dead.any():
            return Evaluation(policy, usage, None)
        chain = chain_of(self.mdp, *pairs_of(self.mdp, policy))
        lost = 0.0
        if reachable(chain, self.start > 0)[self.dead].any():
            lost = float(usage @ self.mdp.transitions.expect(1.0 * self.dead) + self.start @ self.dead)
            lost = max(lost, PROBABILITY_FLOOR)
        return Evaluation(policy, usage, Distribution([-self.direction * np.inf], [lost]))

    def policy_of(self, usage: Array, never: Cost | None = None) -> Policy:
        """The policy that acts in proportion to the flows. Where there are none it takes the quickest way to end."""
        mdp = self.mdp
        idle = np.bincount(mdp.pair_state, usage, mdp.n_states) == 0
        fallback = self.cheapest(Cost(np.ones(mdp.n_pairs)), never)
        assert fallback is not None
        flow = usage.copy()
        flow[pairs_of(mdp, fallback.policy)[0][idle]] = 1.0
        pairs = np.flatnonzero(flow)
        by_state = np.bincount(mdp.pair_state, flow)
        return StationaryPolicy.of_pairs(mdp, pairs, flow[pairs] / by_state[mdp.pair_state[pairs]])

    def blend(self, evaluation: Evaluation) -> Evaluation:
        if len(evaluation.policy.components) == 1:
            return evaluation
        return self.evaluate(self.policy_of(evaluation.usage))

    def lp_entries(self, payoff: Payoff, compact: bool = False) -> float:
        return self.mdp.transitions.lp_entries(compact)

    def occupancy(self, payoff: Payoff, never: Cost | None, compact: bool = False) -> Occupancy:
        return _StationaryOccupancy(self, never, compact)


class _StationaryOccupancy(Occupancy):
    """flow[s]:  sum_a x(s,a) - discount * sum_k P(s | k) x(k) = start(s),  for each live state.  dual: value"""

    def __init__(self, setting: StationaryMeans, never: Cost | None, compact: bool) -> None:
        self._setting = setting
        self._never = never
        mdp = setting.mdp
        live = setting.runs.live
        allowed = live[mdp.pair_state]
        if never is not None:
            allowed = sure_pairs(mdp, allowed, ~live & ~setting.dead)
        self._pairs = np.flatnonzero(allowed)
        states = np.flatnonzero(live)
        self.rhs = setting.start[states]
        self.row_blocks = (state_block(mdp, "flow", "value", states),)
        self.column_blocks = (pair_block(mdp, "x", self._pairs),)
        inflow = setting.runs.discount * to_sparse(mdp.transitions.rows(self._pairs))[:, states]
        row = np.searchsorted(states, mdp.pair_state[self._pairs])
        self._assemble((row, np.arange(len(row))), inflow, compact)

    def _coefficients(self, cost: Cost) -> Array:
        return cost.as_means(self._setting.mdp.n_pairs)[self._pairs]

    def _policy(self, x: Array, indifferent: bool) -> Policy:
        usage = np.zeros(self._setting.mdp.n_pairs)
        usage[self._pairs] = np.where(x > NEGLIGIBLE_FLOW, x, 0.0)
        return self._setting.policy_of(usage, self._never)

    def _basis(self, policy: Policy) -> Basis:
        rows = np.zeros(self.row_blocks[0].size, bool)
        return Basis(np.isin(self._pairs, pairs_of(self._setting.mdp, policy)[0]), rows)
