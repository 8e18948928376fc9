"""What the check computes, for each kind of X."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from varlp._util.arrays import Array, changes
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.pricing import Pricing
from varlp.model import MDP
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules
from varlp.tolerances import POLICY_SUM


class Recomputation(Pricing):
    quick = False  # whether a bound may be a little lower than the least cost, to save time

    @abstractmethod
    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        """Of a policy that is no mixture; inf if it can lead to `never`."""


def final_cost(cost: Cost, never: Cost | None, x: Array) -> Array:
    return cost.payoff(x) if never is None else np.where(never.payoff(x) > 0, np.inf, cost.payoff(x))


def check_complete(policy: Policy) -> None:
    """Every state must have ranges that cover all totals, each with probabilities that sum to 1."""
    if not isinstance(policy, StationaryPolicy | HistoryPolicy):
        raise ModelError("the policy is not a table")
    tables = [
        (policy.rules, policy.first if isinstance(policy, HistoryPolicy) else np.array([0, len(policy.rules.state)]))
    ]
    if isinstance(policy, HistoryPolicy) and policy.tail is not None:
        tables.append((policy.tail, np.array([0, len(policy.tail.state)])))
    for rules, first in tables:
        if len(rules.state) and not _covers(
            rules, np.repeat(np.arange(len(first) - 1), np.diff(first)), len(policy.states), len(first) - 1
        ):
            raise ModelError("the policy's table has a gap, an overlap, or probabilities that do not sum to 1")


def _covers(rules: Rules, block: Array, n_states: int, n_blocks: int) -> bool:
    key = block * n_states + rules.state
    begins = np.flatnonzero(changes(key, rules.lower, rules.upper))
    key, lower, upper = key[begins], rules.lower[begins], rules.upper[begins]
    opens = changes(key)
    follows = np.where(opens, -np.inf, np.roll(upper, 1))
    sums = np.add.reduceat(rules.weight, begins)
    every_state = np.array_equal(key[opens], np.arange(n_states * n_blocks))
    seamless = np.array_equal(lower, follows) and (upper[np.roll(opens, -1)] == np.inf).all() and (lower <= upper).all()
    return every_state and bool(seamless) and rules.weight.min() >= 0 and np.abs(sums - 1).max() <= POLICY_SUM


def stationary_pairs(mdp: MDP, policy: Policy) -> tuple[Array, Array]:
    if not isinstance(policy, StationaryPolicy):
        raise ModelError("the policy is not stationary")
    return mdp.pair_index(policy.rules.state, policy.rules.action), policy.rules.weight
