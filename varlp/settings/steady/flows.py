"""From flows back to a policy. `usage` is each pair's long-run frequency, `transient` its uses before settling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array, group_argmin
from varlp._util.clock import tick
from varlp.model.graph import closed_classes
from varlp.results.policy import MixturePolicy, Policy, StationaryPolicy
from varlp.settings.steady.chain import chain_of
from varlp.settings.steady.network import SETTLE, Network
from varlp.tolerances import LP_NOISE, PROBABILITY_FLOOR, UNEXPLAINED_FLOW


class Flows:
    """`fallback` has a pair for each state, for those from which no state with flow can be reached."""

    def __init__(self, network: Network, start: Array, fallback: Array) -> None:
        self._network = network
        self._mdp = network.mdp
        self._start = start
        self._fallback = fallback

    def _by_state(self, flow: Array) -> Array:
        return np.bincount(self._mdp.pair_state, flow, self._mdp.n_states)

    def _proportional(self, flow: Array, choice: Array) -> tuple[Array, Array]:
        """Pairs and weights in proportion to the flow, and `choice` in states without any."""
        flow = flow.copy()
        flow[choice[self._by_state(flow) == 0]] = 1.0
        pairs = np.flatnonzero(flow)
        return pairs, flow[pairs] / self._by_state(flow)[self._mdp.pair_state[pairs]]

    def _towards(self, flow: Array) -> Array:
        """A pair for each state, which leads to the states with flow if it can."""
        return self._network.components.router.lead(self._fallback, self._by_state(flow) > 0)

    def _policy(self, flow: Array, choice: Array) -> StationaryPolicy:
        return StationaryPolicy.of_pairs(self._mdp, *self._proportional(flow, choice))

    def stationary(self, usage: Array, transient: Array) -> StationaryPolicy:
        """The policy in proportion to the flows. It has them, unless they spread over classes in a way it cannot."""
        is_recurrent = self._by_state(usage) > 0
        flow = np.where(is_recurrent[self._mdp.pair_state], usage, transient)
        return self._policy(flow, self._towards(flow))

    def mixture(self, usage: Array, transient: Array) -> Policy:
        """Policies that each settle in at most one closed class per node, peeled off until no flow is left."""
        network = self._network
        mdp = self._mdp
        choice = self._towards(usage)
        label = closed_classes(chain_of(mdp, *self._proportional(usage, choice)))
        options = _Options(network, label, self._by_state(usage), transient)
        parts: list[tuple[float, Policy]] = []
        unexplained = 1.0
        while unexplained > UNEXPLAINED_FLOW or not parts:
            tick("splitting the flows into policies")
            weight, plan, classes = options.peel(self._start, unexplained)
            unexplained -= weight
            settled = np.isin(label, classes)
            flow = np.where(settled[mdp.pair_state], usage, 0.0)
            parts.append((weight, self._policy(flow, network.follow(plan, choice, settled))))
        if len(parts) == 1:
            return parts[0][1]
        return MixturePolicy([(weight / (1 - unexplained), policy) for weight, policy in parts])


class _Peeled(NamedTuple):
    """One policy of a mixture."""

    weight: float
    plan: Array
    classes: Array  # in which it settles


class _Options:
    """What can be done in each node: first the moves, then the closed classes to settle in. Each has flow `left`."""

    def __init__(self, network: Network, label: Array, frequency: Array, transient: Array) -> None:
        self._network = network
        self._n_moves = len(network.moves)
        recurrent = np.flatnonzero(label >= 0)
        class_node = np.zeros(label.max() + 1, int)
        class_node[label[recurrent]] = network.node[recurrent]
        moved = np.zeros(self._n_moves)
        if network.components.count > 1:
            moved = transient[network.moves] * network.exits[1]
        self._left = np.concatenate((moved, np.bincount(label[recurrent], frequency[recurrent])))
        self._node = np.concatenate((network.origin, class_node))

    def peel(self, start: Array, most: float) -> _Peeled:
        """Take each node's fullest option, for as much weight as they all have flow for, and up to `most`."""
        left = self._left
        is_class = np.arange(len(left)) >= self._n_moves
        taken = group_argmin(-left - PROBABILITY_FLOOR * is_class, self._node)  # with no flow left, settle
        plan = np.full(self._network.size, SETTLE)
        plan[self._node[taken]] = np.where(is_class[taken], SETTLE, taken)
        uses = self._network.arrivals(plan, start)[self._node[taken]]
        binding = (uses > LP_NOISE) & (left[taken] > LP_NOISE)
        weight = (left[taken][binding] / uses[binding]).min(initial=most)
        left[taken] = np.maximum(left[taken] - weight * uses, 0.0)
        return _Peeled(weight, plan, classes=taken[is_class[taken]] - self._n_moves)
