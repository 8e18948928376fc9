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
        self.axis = axis
        self.stages = axis.stages
        self.mdp = axis.stages.mdp
        self.direction = direction
        self._best: dict[tuple[int, int], Rules] = {}

    def order(self, stage: int) -> Array:
        """Each state's pairs, from best to worst mean."""
        orders = self.stages.orders(self.direction)
        return orders[min(stage, len(orders) - 1)]

    def best_mean_rules(self, stage: int) -> Rules:
        """Stages with the same model and order share one object."""
        model = self.mdp.at(stage)
        order = self.order(stage)
        key = (id(model), id(order))
        if key not in self._best:
            self._best[key] = Rules.always(np.arange(model.n_states), model.pair_action[order[model.first_pair[:-1]]])
        return self._best[key]

    @cached_property
    def after_cut_off(self) -> StationaryPolicy | None:
        """What every policy does once an endless total is cut off: it seeks the best mean."""
        if self.stages.length is not None:
            return None
        return StationaryPolicy(self.mdp.states, self.mdp.actions, self.best_mean_rules(0))

    def per_use(self, charge: Charge, weight: float, optimistic: bool) -> Array:
        """A charge as a cost by use. An `optimistic` one assumes the least possible cost after a cut-off."""
        return self.stages.per_use(charge, weight, None if optimistic else self.after_cut_off)

    def policy(self, stages: Sequence[Rules]) -> HistoryPolicy:
        """The policy with these rules for its stages."""
        tail = None if self.after_cut_off is None else self.after_cut_off.rules
        return HistoryPolicy.of_stages(self.mdp, stages, self.axis.tally, tail)

    def best_mean_policy(self) -> HistoryPolicy:
        return self.policy([self.best_mean_rules(stage) for stage in range(self.axis.count)])

    def switching_policy(self, switches: Switches, shift: int = 0) -> HistoryPolicy:
        """The policy of some switches, whose units are `shift` too high.

        Ranges that no run reaches are left out. A state that no run reaches keeps only its last.
        """
        opens = changes(switches.stage, switches.state)
        ranges = Rules.from_edges(switches.state, switches.pair, switches.units - shift, opens)
        least, most = self.axis.accumulated_between(switches.stage, switches.state)
        is_reached = (ranges.upper > least) & (ranges.lower <= most)
        kept = np.where(least <= most, is_reached, ranges.upper == np.inf)
        stage = switches.stage[kept]
        state = switches.state[kept]
        first = offsets(np.bincount(stage))
        action = self._actions(switches.pair[kept], first)
        rules = Rules.from_edges(state, action, self.axis.value(ranges.lower[kept]), changes(stage, state))
        return replace(self.policy([rules]), first=first)

    def _actions(self, pairs: Array, first: Array) -> Array:
        """The actions of some pairs, of which each stage's begin at `first`."""
        if not self.mdp.stages:
            return self.mdp.pair_action[pairs]
        by_stage = np.split(pairs, first[1:-1])
        return np.concatenate([self.mdp.at(stage).pair_action[each] for stage, each in enumerate(by_stage)])
