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
from varlp.model import MDP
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
    follows_x = False

    def __init__(self, stages: Stages, start: Array, direction: int, count: int) -> None:
        self.mdp, self.stages, self.start, self.direction = stages.mdp, stages, start, direction
        self._timeline = Timeline(Unaugmented(stages, count, start), direction)

    def per_use(self, charge: Charge, weight: float) -> Array:
        return self._timeline.per_use(charge, weight, False)

    def opening_policy(self) -> Policy:
        return self._timeline.best_mean_policy()

    def cheapest(self, cost: Cost, never: Cost | None) -> Cheapest | None:
        """A stage keeps the next one's rules while they are still best, so most stages share theirs."""
        per_use = cost.as_means(self.stages.usage_size)
        states, plan, last = np.arange(self.mdp.n_states), [], None
        for stage, by_pair, values in self.stages.backups(per_use):
            model = self.mdp.at(stage)
            if model is not last:
                choice, deciding = model.first_pair[:-1], np.flatnonzero(np.diff(model.first_pair) > 1)
            least = values[deciding]
            if model is not last or (by_pair[choice[deciding]] > least + SAME_VALUE * np.abs(least)).any():
                choice = segment_argmin(by_pair, model.first_pair, model.pair_state)
                rules, last = Rules.always(states, model.pair_action[choice]), model
            plan.append(rules)
        total = float(self.from_start(values)) + cost.constant
        return Cheapest(
            lambda: self._timeline.policy(plan[::-1]), total, total, values + cost.constant, guaranteed=True
        )

    def _flows(self, policy: Policy) -> Iterator[tuple[MDP, Array]]:
        """Each stage's model and the flow of its pairs; and last, the probability of each final state."""
        mass = self.start
        for stage in range(self._timeline.axis.count):
            tick(f"evaluating a policy, stage {stage}")
            model, state = self.mdp.at(stage), np.flatnonzero(mass)
            rules = rules_for(policy, stage, state, np.zeros(len(state)))
            rules, flow = rules[mass[rules.state] > 0], np.zeros(model.n_pairs)
            flow[model.pair_index(rules.state, rules.action)] = rules.weight * mass[rules.state]
            if abs(flow.sum() - 1) > POLICY_SUM:
                raise ModelError(f"the policy's probabilities at stage {stage} do not sum to 1; correct them")
            yield model, flow
            mass = model.transitions.pushed(flow)
        yield model, mass

    def _evaluate(self, policy: Policy) -> Evaluation:
        usage, discount = np.zeros(self.stages.usage_size), self.stages.discount
        for stage, (_, flow) in enumerate(self._flows(policy)):
            usage[self.stages.block(stage) if stage < self._timeline.axis.count else self.stages.final] += (
                discount**stage * flow
            )
        return Evaluation(policy, usage, None)

    def blend(self, evaluation: Evaluation) -> Evaluation:
        weights, parts = zip(*evaluation.policy.components)
        if len(parts) == 1:
            return evaluation
        plan = []
        for stage, flows in zip(range(self._timeline.axis.count), zip(*map(self._flows, parts))):
            model, flow = flows[0][0], np.array(weights) @ np.array([each for _, each in flows])
            pairs, fallback = np.flatnonzero(flow), self._timeline.best_mean_rules(stage).action
            plan.append(
                Rules.from_flows(model.pair_state[pairs], 0.0 * pairs, model.pair_action[pairs], flow[pairs], fallback)
            )
        return replace(evaluation, policy=self._timeline.policy(plan))

    def lp_entries(self, payoff: Payoff, compact: bool = False) -> float:
        return flow_entries(self._timeline.axis, payoff)

    def occupancy(self, payoff: Payoff, never: Cost | None, compact: bool = False) -> FiniteOccupancy:
        return FiniteOccupancy(self._timeline, payoff, never, compact)
