"""A policy's distribution until a goal: step by step, until what is still on its way is negligible."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from varlp._util.arrays import Array, distinct_keys
from varlp._util.clock import tick
from varlp._util.compiled import Workers
from varlp.errors import LimitError
from varlp.model.graph import Router
from varlp.results.distribution import Distribution
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Tally
from varlp.settings.evaluated import Evaluation
from varlp.settings.forward.masses import ListedMasses, Masses, Recorded, WindowedMasses
from varlp.settings.goal.trip import Trip
from varlp.settings.horizon.stages import rounding_errors
from varlp.tolerances import NEGLIGIBLE_MASS, POLICY_SUM

MOST_STEPS = 1_000_000
WIDE_JUMP, FEW_REWARDS = 5_000, 6  # cells, and distinct rewards
LOOK_EVERY = 8  # steps
PATIENCE = 1_000  # steps, on top of one for each state and each cell of the policy, without any arrival


def hopeful_states(trip: Trip, policy: Policy) -> Array:
    """The live states from which the actions that a policy ever takes can lead to the goal."""
    if not isinstance(policy, StationaryPolicy | HistoryPolicy):
        return trip.live
    rules = policy.rules if isinstance(policy, StationaryPolicy) else policy.staged_rules()[1]
    pairs, used = trip.mdp.find_pairs(rules.state, rules.action), np.zeros(trip.mdp.n_pairs, bool)
    used[pairs[pairs >= 0]] = True
    used |= np.isin(trip.mdp.pair_state, rules.state[pairs < 0])  # so that a run gets there, and the fault is reported
    return trip.live & Router(trip.mdp, used).reaching(trip.goal)


def _totals_lie_far_apart(trip: Trip, tally: Tally) -> bool:
    """With a huge penalty among small costs, or a few large ones, a window of totals would be nearly empty."""
    sizes = np.abs(tally.steps(trip.mdp.reward_levels[0]))
    if sizes.max() < WIDE_JUMP:
        return False
    return len(sizes) <= FEW_REWARDS or sizes.max() > WIDE_JUMP / 10 * max(np.median(sizes), 1)


class Arrivals:
    def __init__(
        self, trip: Trip, start: Array, policy: Policy, tally: Tally, thin: float, recorded: Recorded | None = None
    ) -> None:
        self._trip, self._policy, self._recorded = trip, policy, recorded
        self._negligible = NEGLIGIBLE_MASS * (thin or NEGLIGIBLE_MASS)
        each = self._negligible / (PATIENCE * len(start)) if thin else 0.0
        layout = ListedMasses if recorded is None and _totals_lie_far_apart(trip, tally) else WindowedMasses
        self.masses: Masses = layout(trip.mdp, policy, tally, recorded, start, each)
        self.usage, self._hopeful, self._stalled = np.zeros(trip.mdp.n_pairs), hopeful_states(trip, policy), False
        edges = policy.staged_rules()[1].lower if isinstance(policy, HistoryPolicy) else np.zeros(0)
        self._patience = (
            PATIENCE + len(start) + int(np.abs(edges[np.isfinite(edges)]).max(initial=0) / float(tally.step or 1))
        )

    def __iter__(self) -> Iterator[Masses]:
        """The masses before each step. If they stall, what is left circles for ever."""
        before, since = np.inf, 0
        with Workers() as workers:
            for self._steps in itertools.count():
                if self._steps % LOOK_EVERY == 0:
                    on_the_way = float(self.masses.by_state() @ self._hopeful)
                    tick(f"evaluating a policy, step {self._steps}: {on_the_way:.2g} on the way")
                    if on_the_way < before * (1 - POLICY_SUM):
                        before, since = on_the_way, self._steps
                    self._stalled = self._steps - since > self._patience
                    if on_the_way <= self._negligible or self._stalled:
                        return
                if self._steps == MOST_STEPS:
                    raise LimitError(
                        f"after {MOST_STEPS:,} steps a probability of {on_the_way:.3g} is still on its way "
                        "to the goal; "
                        "give a horizon or a discount"
                    )
                yield self.masses
                self.masses.advance(self._steps, self.usage, workers)

    def evaluation(self, direction: int) -> Evaluation:
        for _ in self:
            pass
        trip, recorded = self._trip, self._recorded
        tally, quantity = (self.masses.tally, None) if recorded is None else (recorded.tally, recorded.quantity)
        state, _, total, mass = self.masses.cells()
        arrived, amounts = trip.goal[state], trip.mdp.outcome_values(quantity)
        unfinished = float(mass[~arrived & (self._stalled | ~self._hopeful[state])].sum())
        steps = np.rint(total[arrived] / float(tally.step or 1)).astype(np.int64)
        least = int(steps.min(initial=0))
        cells, index = distinct_keys(steps - least, int(steps.max(initial=0)) - least + 1)
        values, masses = tally.value(cells + least), np.bincount(index, mass[arrived])
        self.usage *= trip.live[trip.mdp.pair_state]
        mean = float(self.usage @ trip.mdp.pair_values(quantity))
        if len(circling := state[trip.live[state] & (self._stalled | ~self._hopeful[state])]):
            self._count_for_ever(np.unique(circling))
        if unfinished:
            at, mean = len(values) * (direction < 0), -direction * np.inf
            values, masses = np.insert(values, at, mean), np.insert(masses, at, unfinished)
        errors = rounding_errors(amounts, tally.value(tally.steps(amounts))) * self._steps * tally.rounds
        rounding = min(0.0, float(errors.min())), max(0.0, float(errors.max()))
        cut = self._negligible * bool(mass[self._hopeful[state]].any() and not self._stalled)
        pooled = cut * bool(amounts.min() < 0), cut * bool(amounts.max() > 0)
        return Evaluation(self._policy, self.usage, Distribution(values, masses, rounding, unfinished, mean, pooled))

    def _count_for_ever(self, states: Array) -> None:
        """Runs circle in these states, so the pairs that they take are used without end."""
        mdp, later = self._trip.mdp, np.zeros(len(self.usage))
        with Workers() as workers:
            for step in range(min(mdp.n_states, PATIENCE)):
                self.masses.advance(self._steps + step, later, workers)
        self.usage[(later > 0) & np.isin(mdp.pair_state, states)] = np.inf
