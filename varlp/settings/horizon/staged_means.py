"""Means and frequencies over a horizon: plain backward induction, with no running total."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from varlp._util.arrays import Array, segment_argmin
from varlp._util.clock import tick
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.payoff import Payoff
from varlp.measures.pricing import Charge
from varlp.results.policy import Policy
from varlp.results.rules import Rules
from varlp.settings.base import Cheapest, Setting
from varlp.settings.evaluated import Evaluation
from varlp.settings.forward.masses import rules_for
from varlp.settings.horizon.axis import Unaugmented
from varlp.settings.horizon.flow_lp import FiniteOccupancy, flow_entries
from varlp.settings.horizon.stages import Stages
from varlp.settings.horizon.timeline import Timeline
from varlp.tolerances import POLICY_SUM, SAME_VALUE


class StagedMeans(Setting):
    """The setting of a problem over `count` stages in which no tail is priced."""

    follows_x = False

    def __init__(self, stages: Stages, start: Array, direction: int, count: int) -> None:
        self.mdp = stages.mdp
        self.stages = stages
        self.start = start
        self.direction = direction
        self._timeline = Timeline(Unaugmented(stages, count, start), direction)

    def per_use(self, charge: Charge, weight: float) -> Array:
        return self._timeline.per_use(charge, weight, optimistic=False)

    def opening_policy(self) -> Policy:
        return self._timeline.best_mean_policy()

    def cheapest(self, cost: Cost, never: Cost | None) -> Cheapest | None:
        """A stage keeps the next one's rules while they are still best, so most stages share theirs."""
        states = np.arange(self.mdp.n_states)
        plan = []  # from the last stage back
        last_model = None
        for stage, by_pair, values in self.stages.backups(cost.as_means(self.stages.usage_size)):
            model = self.mdp.at(stage)
            if model is not last_model:
                last_model = model
                deciding = np.flatnonzero(np.diff(model.first_pair) > 1)  # the states that have a choice
                held = None  # their pairs in the rules of the next stage
            least = values[deciding]
            if held is None or (by_pair[held] > least + SAME_VALUE * np.abs(least)).any():
                choice = segment_argmin(by_pair, model.first_pair, model.pair_state)
                held = choice[deciding]
                rules = Rules.always(states, model.pair_action[choice])
            plan.append(rules)
        total = float(self.from_start(values)) + cost.constant
        return Cheapest(
            lambda: self._timeline.policy(plan[::-1]), total, total, values + cost.constant, guaranteed=True
        )

    def _flows(self, policy: Policy) -> Iterator[Array]:
        """The flow of each stage's pairs; and last, the probability of each final state."""
        mass = self.start
        for stage in range(self._timeline.axis.count):
            tick(f"evaluating a policy, stage {stage}")
            model = self.mdp.at(stage)
            state = np.flatnonzero(mass)
            rules = rules_for(policy, stage, state, np.zeros(len(state)))
            rules = rules[mass[rules.state] > 0]
            flow = np.zeros(model.n_pairs)
            flow[model.pair_index(rules.state, rules.action)] = rules.weight * mass[rules.state]
            if abs(flow.sum() - 1) > POLICY_SUM:
                raise ModelError(f"the policy's probabilities at stage {stage} do not sum to 1; correct them")
            yield flow
            mass = model.transitions.pushed(flow)
        yield mass

    def _evaluate(self, policy: Policy) -> Evaluation:
        stages = self.stages
        usage = np.zeros(stages.usage_size)
        for stage, flow in enumerate(self._flows(policy)):
            block = stages.block(stage) if stage < self._timeline.axis.count else stages.final
            usage[block] += stages.discount**stage * flow
        return Evaluation(policy, usage, None)

    def blend(self, evaluation: Evaluation) -> Evaluation:
        """A mixture as one policy, which at each stage acts in proportion to the mixed flows."""
        weights, parts = zip(*evaluation.policy.components)
        if len(parts) == 1:
            return evaluation
        plan = []
        for stage, *by_part in zip(range(self._timeline.axis.count), *map(self._flows, parts)):
            model = self.mdp.at(stage)
            flow = np.array(weights) @ np.array(by_part)
            pairs = np.flatnonzero(flow)
            fallback = self._timeline.best_mean_rules(stage).action
            totals = np.zeros(len(pairs))
            plan.append(
                Rules.from_flows(model.pair_state[pairs], totals, model.pair_action[pairs], flow[pairs], fallback)
            )
        return replace(evaluation, policy=self._timeline.policy(plan))

    def lp_entries(self, payoff: Payoff, compact: bool = False) -> float:
        return flow_entries(self._timeline.axis, payoff)

    def occupancy(self, payoff: Payoff, never: Cost | None, compact: bool = False) -> FiniteOccupancy:
        return FiniteOccupancy(self._timeline, payoff, never, compact)
