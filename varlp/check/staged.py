"""What the recursions over stages share: the layout of a cost by use, and the value after a cut-off."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from varlp._util.arrays import Array, offsets
from varlp.check.base import Recomputation, first_pairs
from varlp.check.ending import EndingRuns
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.pricing import Charge, Potentials
from varlp.model import MDP
from varlp.problem import Problem
from varlp.results.certificate import Grid
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules


def rules_at(policy: Policy, stage: int) -> Rules:
    """The rules at a stage, of a policy that is no mixture."""
    assert isinstance(policy, StationaryPolicy | HistoryPolicy)
    return policy.rules_at(stage) if isinstance(policy, HistoryPolicy) else policy.rules


class Staged(Recomputation):
    """A backward recursion from stage T = `n_stages`.

    A cost by use has the pairs of every stage, or of one where all are alike, and then the final states.
    """

    def __init__(self, mdp: MDP, problem: Problem, grid: Grid, policy: Policy, optimistic: bool) -> None:
        self.mdp = mdp
        self.problem = problem
        self.grid = grid
        self.optimistic = optimistic
        self.start = mdp.start_vector(problem.scope.start)
        self.discount = problem.scope.factor
        self.n_stages = grid.stages
        self.terminal = mdp.state_vector(problem.scope.terminal_reward, "terminal_reward")
        self._policy = policy
        stages_differ = mdp.stages or problem.counts_stages
        self._n_listed = self.n_stages if stages_differ else 1
        self._first = offsets([mdp.at(stage).n_pairs for stage in range(self._n_listed)]).tolist()

    @abstractmethod
    def _from_start(self, policy: Policy | None, cost: Cost, never: Cost | None) -> float:
        """E V(0, start, 0) under the policy; without one, the least."""

    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        return self._from_start(policy, cost, never) + cost.constant

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        return self._from_start(None, cost, never) + cost.constant

    def per_use(self, charge: Charge, weight: float) -> Array:
        counted = np.ones(self.n_stages + 1) if charge.stages is None else charge.stages(self.n_stages)
        by_stage = [
            weight * counted[stage] * charge.by_pair(self.mdp.at(stage), stage) for stage in range(self._n_listed)
        ]
        if self.problem.scope.horizon is None:
            final = self._after_cut_off(by_stage[0])
        else:
            final = weight * counted[-1] * self._at_horizon(charge)
        return np.concatenate((*by_stage, final))

    def charges(self, cost: Cost, stage: int) -> Array:
        """The discounted cost by use at a stage: by pair, or for stage T by state."""
        is_final = stage == self.n_stages
        size = self.mdp.n_states if is_final else self.mdp.at(stage).n_pairs
        if cost.per_use is None:
            return np.zeros(size)
        listed = self._n_listed if is_final else min(stage, self._n_listed - 1)
        own = cost.per_use[self._first[listed] : self._first[listed] + size]
        return own if self.discount == 1 else own * self.discount**stage

    def _at_horizon(self, charge: Charge) -> Array:
        if charge.is_reward:
            return self.terminal
        return np.zeros(self.mdp.n_states) if charge.final is None else charge.final

    def _after_cut_off(self, cost: Array) -> Array:
        """The least cost there can be, for a bound; otherwise that of the policy, whose components must agree there."""
        mdp = self.mdp
        runs = EndingRuns(mdp, np.ones(mdp.n_states, bool), self.discount)
        no_ends = np.zeros(mdp.n_states)
        parts = [part for _, part in self._policy.components]
        rules, *others = (rules_at(part, self.n_stages) for part in parts)
        pairs = mdp.pair_index(rules.state, rules.action)
        if self.optimistic:
            return runs.least_values(cost, no_ends, first_pairs(mdp, pairs))
        changes_later = any(isinstance(part, HistoryPolicy) and part.n_stages > self.n_stages for part in parts)
        is_deterministic = len(pairs) == mdp.n_states
        parts_agree = all(np.array_equal(rules.action, each.action) for each in others)
        if changes_later or not is_deterministic or not parts_agree:
            raise ModelError("the policy does not take one action in each state after the cut-off")
        return runs.values_under(pairs, rules.weight, cost, no_ends)
