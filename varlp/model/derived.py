"""Models made from a model: with another reward, stopped at a goal, or with a second total in the state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from varlp._util.arrays import Array, members, offsets, owners
from varlp._util.limits import check_memory
from varlp.errors import LimitError
from varlp.model.mdp import MDP
from varlp.model.parts import Label, Parts, expected
from varlp.model.transitions import Outcomes, SparseTransitions

MOST_COUNTED_OUTCOMES = 30_000_000


def each_stage(mdp: MDP, change: Callable[[MDP], MDP]) -> MDP:
    if not mdp.stages:
        return change(mdp)
    changed = {stage: change(stage) for stage in dict.fromkeys(mdp.stages)}
    return MDP(changed[mdp.stages[0]].parts, [changed[stage] for stage in mdp.stages])


def with_outcomes(mdp: MDP, outcomes: Outcomes, by_outcome: dict[str, Array]) -> Parts:
    """The same pairs with other outcomes. Quantities that are not in `by_outcome` keep their means."""
    means = mdp.parts.quantities | {name: expected(values, outcomes) for name, values in by_outcome.items()}
    moves = SparseTransitions(outcomes, mdp.pair_state, mdp.n_states)
    return replace(mdp.parts, transitions=moves, quantities=means, by_outcome=by_outcome)


def with_reward(mdp: MDP, quantity: str) -> MDP:
    """The model whose reward is a quantity. The former reward becomes a quantity of its own name."""

    def swapped(stage: MDP) -> MDP:
        table = stage.transitions.outcomes()
        outcomes = replace(table, reward=stage.outcome_values(quantity))
        parts = with_outcomes(stage, outcomes, stage.parts.by_outcome | {stage.reward_name: table.reward})
        del parts.quantities[quantity]
        parts.by_outcome.pop(quantity, None)
        return MDP(replace(parts, reward_name=quantity))

    return each_stage(mdp, swapped)


def stopped(mdp: MDP, goal: Array, on_arrival: Array) -> MDP:
    """The model in which goal states stay put and add nothing. Entering one also pays its `on_arrival`."""

    def stop(stage: MDP) -> MDP:
        table, ended = stage.transitions.outcomes(), goal[stage.pair_state]
        pair = owners(table.first)
        over = ended[pair]
        kept = ~over
        kept[table.first[:-1]] = True
        outcomes = Outcomes(
            offsets(np.where(ended, 1, np.diff(table.first))),
            np.where(over, stage.pair_state[pair], table.next_state)[kept],
            np.where(over, 1.0, table.probability)[kept],
            np.where(over, 0.0, table.reward + on_arrival[table.next_state])[kept],
        )
        varying = {name: np.where(over, 0.0, values)[kept] for name, values in stage.parts.by_outcome.items()}
        parts = with_outcomes(stage, outcomes, varying)
        return MDP(replace(parts, quantities={name: means * ~ended for name, means in parts.quantities.items()}))

    return each_stage(mdp, stop)


@dataclass(frozen=True)
class Counter:
    """A quantity's running total, in multiples of `step` from `low` to `high`. It stays at an end that it passes."""

    quantity: str
    step: Fraction
    low: int
    high: int

    @property
    def size(self) -> int:
        return self.high - self.low + 1

    @property
    def totals(self) -> Array:
        return np.arange(self.low, self.high + 1) * float(self.step.numerator) / float(self.step.denominator)

    def labels(self, states: tuple[Label, ...]) -> tuple[Label, ...]:
        """State s with its i-th total has the index s * size + i."""
        totals = self.totals.tolist()
        return tuple((state, total) for state in states for total in totals)

    def label(self, state: Label, total: float = 0.0) -> Label:
        position = int(np.clip(round(total / float(self.step)), self.low, self.high)) - self.low
        return state, float(self.totals[position])

    def pairs(self, mdp: MDP) -> tuple[Array, Array]:
        """For each pair of the counting model, its state there and the pair of `mdp` that it copies."""
        return members(mdp.first_pair, np.repeat(np.arange(mdp.n_states), self.size))


def counting(mdp: MDP, counter: Counter) -> MDP:
    """The model on the states (state, total so far)."""
    needed = float(counter.size) * sum(stage.transitions.size for stage in set(mdp.stages or [mdp]))
    what = f"following the total of {counter.quantity!r} too ({counter.size:,} values in {mdp.n_states:,} states)"
    remedy = "round that quantity to a coarser unit, or constrain its Mean"
    if needed > MOST_COUNTED_OUTCOMES:
        raise LimitError(f"{what} needs {needed:,.0f} outcomes, and the limit is {MOST_COUNTED_OUTCOMES:,}; {remedy}")
    check_memory(200.0 * needed, what, remedy)
    states = counter.labels(mdp.states)

    def multiplied(stage: MDP) -> MDP:
        table, (state, pair) = stage.transitions.outcomes(), counter.pairs(stage)
        owner, outcome = members(table.first, pair)
        added = np.rint(stage.outcome_values(counter.quantity) / float(counter.step)).astype(np.int64)
        count = np.clip(state[owner] % counter.size + added[outcome], 0, counter.size - 1)
        first, target = offsets(np.diff(table.first)[pair]), table.next_state[outcome] * counter.size + count
        outcomes = Outcomes(first, target, table.probability[outcome], table.reward[outcome])
        parts = Parts(
            states, stage.actions, state, stage.pair_action[pair], SparseTransitions(outcomes, state, len(states))
        )
        parts.quantities = {name: means[pair] for name, means in stage.parts.quantities.items()}
        parts.by_outcome = {name: values[outcome] for name, values in stage.parts.by_outcome.items()}
        parts.reward_name, parts.means_only = stage.reward_name, stage.parts.means_only
        return MDP(parts)

    return each_stage(mdp, multiplied)
