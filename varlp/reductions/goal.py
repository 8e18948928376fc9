"""Runs stop at the goal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from varlp._util.arrays import Array, offsets, owners
from varlp.errors import ModelError
from varlp.measures import Measure
from varlp.measures.expectations import PerUse, is_held_by_model
from varlp.model import MDP
from varlp.model.derived import each_stage, with_outcomes
from varlp.model.transitions import Outcomes
from varlp.problem import Scope
from varlp.reductions.base import Reduction, RestatedMean


class StopAtGoal(Reduction):
    """Goal states stay put and add nothing. A goal state's terminal reward is paid on entering it."""

    def __init__(self, mdp: MDP, scope: Scope) -> None:
        self._goal = scope.goal_mask(mdp)
        terminal = scope.terminal_vector(mdp)
        self._on_arrival = np.where(self._goal, terminal, 0.0)
        if self._on_arrival[mdp.start_vector(scope.start) > 0].any():
            raise ModelError(
                "a run that starts in the goal never enters it, so cannot be paid its terminal reward; start elsewhere"
            )
        if scope.horizon is None and terminal[~self._goal].any():
            raise ModelError("without a horizon runs end only in the goal; give terminal rewards to its states alone")
        self.source = mdp
        self.reduced = each_stage(mdp, lambda stage: self._stopped(stage, scope.factor))

    def _stopped(self, stage: MDP, discount: float) -> MDP:
        """Each pair of a goal state keeps one outcome, which stays there."""
        table = stage.transitions.outcomes()
        in_goal = self._goal[stage.pair_state]
        pair = owners(table.first)
        is_over = in_goal[pair]
        kept = ~is_over
        kept[table.first[:-1]] = True
        reward = table.reward + discount * self._on_arrival[table.next_state]
        outcomes = Outcomes(
            offsets(np.where(in_goal, 1, np.diff(table.first))),
            np.where(is_over, stage.pair_state[pair], table.next_state)[kept],
            np.where(is_over, 1.0, table.probability)[kept],
            np.where(is_over, 0.0, reward)[kept],
        )
        by_outcome = {name: np.where(is_over, 0.0, values)[kept] for name, values in stage.parts.by_outcome.items()}
        parts = with_outcomes(stage, outcomes, by_outcome)
        return MDP(replace(parts, quantities={name: means * ~in_goal for name, means in parts.quantities.items()}))

    def scope(self, scope: Scope) -> Scope:
        goal = set(scope.until)
        elsewhere = {state: value for state, value in scope.terminal_reward.items() if state not in goal}
        return replace(scope, terminal_reward=elsewhere)

    def term(self, term: Measure, sign: float) -> Measure:
        if not isinstance(term, PerUse) or is_held_by_model(term):
            return term
        charge = term.charge(self.source)

        def before_the_goal(_: MDP, stage: int) -> Array:
            source = self.source.at(stage)
            return charge.by_pair(source, stage) * ~self._goal[source.pair_state]

        return RestatedMean(term, replace(charge, by_pair=before_the_goal))
