"""The value iteration of Li, Zhong and Brandeau, "Quantile Markov Decision Processes" (2022).

Each state keeps its optimal quantile function of the reward still to come, as breakpoints: the values at which the
probability steps. An action's function merges its successors' by probability, and the state's is the envelope over
actions. The functions are stored by value rather than by probability; one is the inverse of the other. Their argument,
the *goal*, is the threshold minus the accumulated reward, in the axis' units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from varlp._util import clock
from varlp._util.arrays import Array, changes, offsets, owners
from varlp._util.limits import check_memory
from varlp._util.types import Matrix
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator, Side
from varlp.model import MDP
from varlp.model.levels import merge
from varlp.results.policy import Policy
from varlp.settings.horizon.axis import Lattice
from varlp.settings.horizon.backward import Switches
from varlp.settings.horizon.timeline import Timeline
from varlp.settings.running_total import Induction
from varlp.tolerances import PROBABILITY_FLOOR, SAME_VALUE

BREAKPOINT_WORK = 30  # operations of backward induction that take as long as one action at one breakpoint


@dataclass(frozen=True)
class Steps:
    """heights[i] holds for a goal from points[i - 1] up to, not including, points[i]."""

    points: Array
    heights: Array

    def at(self, goals: Array) -> Array:
        return self.heights[np.searchsorted(self.points, goals, side="right")]

    def compact(self) -> Steps:
        differs = changes(self.heights)
        return Steps(self.points[differs[1:]], self.heights[differs])


def _branches(model: MDP) -> list[tuple[Array, Array, Matrix]]:
    """A *branch* is a pair's outcomes with one reward. By state: where each pair's begin, their rewards, their rows."""
    hop, levels = model.step_forms.direct, model.reward_levels[0]
    keys, branch = np.unique(
        owners(hop.first_term) * len(levels) + np.searchsorted(levels, hop.reward), return_inverse=True
    )
    rows = sparse.csr_array((hop.weight, (branch, hop.source)), shape=(len(keys), model.n_states))
    rows = rows.toarray() if rows.nnz > 0.1 * len(keys) * model.n_states else rows
    first = offsets(np.bincount(keys // len(levels)))
    return [
        (first[a:b] - first[a], levels[keys[first[a] : first[b]] % len(levels)], rows[first[a] : first[b]])
        for a, b in zip(model.first_pair, model.first_pair[1:])
    ]


class QuantileIteration:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._axis, self._branches = timeline, timeline.axis, cache(_branches)
        self._solve = cache(self._solved)

    @staticmethod
    def handles(cost: Cost, never: Cost | None) -> bool:
        return cost.payoff.lone_indicator is not None and cost.per_use is None and never is None

    def _solved(self, side: Side, weight: float) -> tuple[list[Steps], list[list[Steps]]]:
        """The functions of stage 0, and for each stage and state the best pair by goal."""
        heights = weight * np.array([0.0, 1.0] if side is Side.BELOW else [1.0, 0.0])
        functions, choices = [Steps(np.array([final]), heights) for final in self._axis.final], []
        for stage in range(self._axis.count - 1, -1, -1):
            functions, chosen = self._stage(stage, functions)
            choices.append(chosen)
        return functions, choices[::-1]

    def _union(self, points: Array) -> Array:
        return np.unique(points) if isinstance(self._axis, Lattice) else merge(points)[0]

    def _stage(self, stage: int, following: list[Steps]) -> tuple[list[Steps], list[Steps]]:
        mdp, slack = self._timeline.mdp.at(stage), self._axis.tally.slack
        union = self._union(np.concatenate([steps.points for steps in following]))
        check_memory(
            40.0 * len(union) * max(mdp.n_states, mdp.n_actions), "the quantile functions", "use backend='highs'"
        )
        table = np.array([steps.at(np.append(-np.inf, union + slack)) for steps in following])
        functions, choices = [], []
        for begin, (first, rewards, rows) in zip(mdp.first_pair, self._branches(mdp)):
            clock.tick(f"quantile iteration, stage {stage}")
            merged, rewards = rows @ table, self._axis.added(stage, rewards)
            stepping = merged[:, 1:] != merged[:, :-1]
            points = self._union(np.append((union + rewards[:, None])[stepping], union[0] + rewards[0]))
            columns = np.searchsorted(union, np.append(-np.inf, points + slack) - rewards[:, None], side="right")
            options = np.take_along_axis(merged, columns, axis=1)
            clock.current().work += BREAKPOINT_WORK * options.size
            options = np.add.reduceat(options, first) if len(rewards) > len(first) else options
            least, liked = options.min(axis=0), self._timeline.order(stage)[begin : begin + len(first)]
            best = liked[(options[liked - begin] <= least + SAME_VALUE * np.abs(least)).argmax(axis=0)]
            functions.append(Steps(points, least + PROBABILITY_FLOOR * np.sign(least)).compact())
            choices.append(Steps(points, best).compact())
        return functions, choices

    def induction(self, event: Indicator, span: int) -> Induction:
        axis, (functions, choices) = self._axis, self._solve(event.side, event.weight)
        goal = (
            axis.just_above(event.threshold) - 0.5 if isinstance(axis, Lattice) else event.threshold + axis.tally.slack
        )

        def policy(cell: int) -> Policy:
            pieces = [
                (np.full(len(steps.heights), stage), np.full(len(steps.heights), state), lower, steps.heights[::-1])
                for stage, by_state in enumerate(choices)
                for state, steps in enumerate(by_state)
                for lower in [np.append(-np.inf, axis.first_above(stage, goal - cell - steps.points[::-1]))]
            ]
            stage, state, lower, pair = map(np.concatenate, zip(*pieces))
            kept = np.append(changes(stage, state, lower)[1:], True) & (lower < np.inf)  # the range is not empty
            return self._timeline.switching_policy(Switches(stage[kept], state[kept], lower[kept], pair[kept]))

        goals = goal - np.arange(span + 1)
        starts = np.sum(
            [axis.start[state] * functions[state].at(goals) for state in np.flatnonzero(axis.start)], axis=0
        )
        return Induction(starts, lambda cell: np.array([steps.at(goals[cell]) for steps in functions]), policy)
