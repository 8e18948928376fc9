"""The value iteration of Li, Zhong and Brandeau, "Quantile Markov Decision Processes" (2022).

Each state keeps its optimal quantile function of the reward still to come, as breakpoints: the values at which the
probability steps. An action's function merges its successors' by probability, and the state's is the envelope over
actions. The functions are stored by value rather than by probability; one is the inverse of the other. Their argument,
the *goal*, is the threshold minus the accumulated reward, in the axis' units.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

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
DENSE_ABOVE = 0.1  # the share of non-zero chances


@dataclass(frozen=True)
class Steps:
    """heights[i] holds for a goal from points[i - 1] up to, not including, points[i]."""

    points: Array
    heights: Array

    def at(self, goals: Array) -> Array:
        return self.heights[np.searchsorted(self.points, goals, side="right")]

    def compact(self) -> Steps:
        """The same function, without the points at which it does not step."""
        differs = changes(self.heights)
        return Steps(self.points[differs[1:]], self.heights[differs])


class Branches(NamedTuple):
    """Those of one state. A *branch* is a pair's outcomes with one reward."""

    first: Array  # by pair of the state
    reward: Array
    chances: Matrix  # by branch and next state


def _branches(model: MDP) -> list[Branches]:
    """Each state's branches."""
    hop = model.step_forms.direct
    levels = model.reward_levels[0]
    key_of_term = owners(hop.first_term) * len(levels) + np.searchsorted(levels, hop.reward)
    keys, branch = np.unique(key_of_term, return_inverse=True)
    pair, level = np.divmod(keys, len(levels))
    chances = sparse.csr_array((hop.weight, (branch, hop.source)), shape=(len(keys), model.n_states))
    if chances.nnz > DENSE_ABOVE * len(keys) * model.n_states:
        chances = chances.toarray()
    first = offsets(np.bincount(pair))
    by_state = []
    for begin, end in zip(model.first_pair, model.first_pair[1:]):
        own = slice(first[begin], first[end])
        by_state.append(Branches(first[begin:end] - first[begin], levels[level[own]], chances[own]))
    return by_state


class QuantileIteration:
    """Solves for all thresholds at once, so that one pass serves a whole search."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._axis = timeline.axis
        self._branches = cache(_branches)
        self._solve = cache(self._solved)

    @staticmethod
    def handles(cost: Cost, never: Cost | None) -> bool:
        """Whether the cost is the probability of one tail, and nothing else."""
        return cost.payoff.lone_indicator is not None and cost.per_use is None and never is None

    def induction(self, event: Indicator, span: int) -> Induction:
        """The least cost of an event, for runs that start in the cells 0 to `span`."""
        axis = self._axis
        functions, choices = self._solve(event.side, event.weight)
        if isinstance(axis, Lattice):
            goal = axis.just_above(event.threshold) - 0.5
        else:
            goal = event.threshold + axis.tally.slack
        goals = goal - np.arange(span + 1)
        by_start = [axis.start[state] * functions[state].at(goals) for state in np.flatnonzero(axis.start)]
        return Induction(
            np.sum(by_start, axis=0),
            lambda cell: np.array([function.at(goals[cell]) for function in functions]),
            lambda cell: self._policy(choices, goal - cell),
        )

    def _policy(self, choices: list[list[Steps]], goal: float) -> Policy:
        """The policy for a goal at the start. As the total rises the goal left falls, so the steps are reversed."""
        pieces = []
        for t, by_state in enumerate(choices):
            for s, choice in enumerate(by_state):
                edges = np.append(-np.inf, self._axis.first_above(t, goal - choice.points[::-1]))
                pieces.append((np.full(len(edges), t), np.full(len(edges), s), edges, choice.heights[::-1]))
        stage, state, lower, pair = map(np.concatenate, zip(*pieces))
        kept = np.append(changes(stage, state, lower)[1:], True) & (lower < np.inf)  # the range is not empty
        return self._timeline.switching_policy(Switches(stage[kept], state[kept], lower[kept], pair[kept]))

    def _solved(self, side: Side, weight: float) -> tuple[list[Steps], list[list[Steps]]]:
        """The functions of stage 0, and for each stage and state the best pair by goal."""
        heights = weight * np.array([0.0, 1.0] if side is Side.BELOW else [1.0, 0.0])
        functions = [Steps(np.array([final]), heights) for final in self._axis.final]
        choices = []
        for stage in reversed(range(self._axis.count)):
            functions, chosen = self._stage(stage, functions)
            choices.append(chosen)
        return functions, choices[::-1]

    def _stage(self, stage: int, following: list[Steps]) -> tuple[list[Steps], list[Steps]]:
        """Each state's function and best pairs, from the next stage's functions."""
        mdp = self._timeline.mdp.at(stage)
        union = self._distinct(np.concatenate([function.points for function in following]))
        check_memory(
            40.0 * len(union) * max(mdp.n_states, mdp.n_actions), "the quantile functions", "use backend='highs'"
        )
        goals = self._goal_in_each_step(union)
        table = np.array([function.at(goals) for function in following])
        functions = []
        choices = []
        for begin, branches in zip(mdp.first_pair, self._branches(mdp)):
            clock.tick(f"quantile iteration, stage {stage}")
            points, by_pair = self._pair_functions(stage, branches, union, table)
            least = by_pair.min(axis=0)
            by_mean = self._timeline.order(stage)[begin : begin + len(by_pair)]
            is_best = by_pair[by_mean - begin] <= least + SAME_VALUE * np.abs(least)
            functions.append(Steps(points, least + PROBABILITY_FLOOR * np.sign(least)).compact())
            choices.append(Steps(points, by_mean[is_best.argmax(axis=0)]).compact())
        return functions, choices

    def _pair_functions(self, stage: int, branches: Branches, union: Array, table: Array) -> tuple[Array, Array]:
        """The points at which any of a state's pairs steps, and each pair's heights between them.

        `table` has each next state's heights between the points of `union`.
        """
        merged = branches.chances @ table
        rewards = self._axis.added(stage, branches.reward)
        steps_there = merged[:, 1:] != merged[:, :-1]
        any_point = union[0] + rewards[0]  # so that even a constant function has one
        points = self._distinct(np.append((union + rewards[:, None])[steps_there], any_point))
        columns = np.searchsorted(union, self._goal_in_each_step(points) - rewards[:, None], side="right")
        by_branch = np.take_along_axis(merged, columns, axis=1)
        clock.current().work += BREAKPOINT_WORK * by_branch.size
        if len(by_branch) == len(branches.first):
            return points, by_branch
        return points, np.add.reduceat(by_branch, branches.first)

    def _distinct(self, points: Array) -> Array:
        """The distinct points, ascending. Off a lattice, those that differ only by noise are one."""
        return np.unique(points) if isinstance(self._axis, Lattice) else merge(points)[0]

    def _goal_in_each_step(self, points: Array) -> Array:
        """A goal below all the points, and one just past each."""
        return np.append(-np.inf, points + self._axis.tally.slack)
