"""What the settings over time share: pricing, the best-mean policy, and policies from stages' rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array, changes, offsets
from varlp.measures.pricing import Charge
from varlp.results.policy import HistoryPolicy, StationaryPolicy
from varlp.results.rules import Rules
from varlp.settings.horizon.axis import Axis
from varlp.settings.horizon.backward import Switches


class Timeline:
    """An axis with a direction."""

    def __init__(self, axis: Axis, direction: int) -> None:
        self.axis, self.stages, self.mdp, self.direction = axis, axis.stages, axis.stages.mdp, direction
        self._best: dict[int, Rules] = {}

    def order(self, stage: int) -> Array:
        orders = self.stages.orders(self.direction)
        return orders[min(stage, len(orders) - 1)]

    def best_mean_rules(self, stage: int) -> Rules:
        model, order = self.mdp.at(stage), self.order(stage)
        key = hash((id(model), id(order)))
        if key not in self._best:
            self._best[key] = Rules.always(np.arange(model.n_states), model.pair_action[order[model.first_pair[:-1]]])
        return self._best[key]

    @cached_property
    def after_cut_off(self) -> StationaryPolicy | None:
        if self.stages.length is not None:
            return None
        return StationaryPolicy(self.mdp.states, self.mdp.actions, self.best_mean_rules(0))

    def per_use(self, charge: Charge, weight: float, optimistic: bool) -> Array:
        return self.stages.per_use(charge, weight, None if optimistic else self.after_cut_off)

    def policy(self, stages: Sequence[Rules]) -> HistoryPolicy:
        return HistoryPolicy.of_stages(
            self.mdp, stages, self.axis.tally, None if self.after_cut_off is None else self.after_cut_off.rules
        )

    def best_mean_policy(self) -> HistoryPolicy:
        return self.policy([self.best_mean_rules(stage) for stage in range(self.axis.count)])

    def switching_policy(self, switches: Switches, shift: int = 0) -> HistoryPolicy:
        """The switches' units are `shift` too high. Ranges that no run reaches are left out."""
        stage, state, pair = switches.stage, switches.state, switches.pair
        ranges = Rules.from_edges(state, pair, switches.units - shift, changes(stage, state))
        least, most = self.axis.accumulated_between(stage, state)
        kept = np.where(least <= most, (ranges.upper > least) & (ranges.lower <= most), ranges.upper == np.inf)
        stage, state, pair = stage[kept], state[kept], pair[kept]
        first = offsets(np.bincount(stage))
        if self.mdp.stages:
            action = np.concatenate(
                [self.mdp.at(t).pair_action[each] for t, each in enumerate(np.split(pair, first[1:-1]))]
            )
        else:
            action = self.mdp.pair_action[pair]
        rules = Rules.from_edges(state, action, self.axis.value(ranges.lower[kept]), changes(stage, state))
        return replace(self.policy([rules]), first=first)
