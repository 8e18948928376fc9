"""The stages of a problem over time, costs on them, and backward induction on means."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array, offsets
from varlp._util.clock import tick
from varlp._util.limits import MAX_HORIZON, check_memory
from varlp.errors import LimitError
from varlp.measures.pricing import Charge
from varlp.model import MDP
from varlp.model.parts import assemble
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Tally
from varlp.settings.base import stationary_per_use
from varlp.settings.steady.chain import chain_of, pairs_of
from varlp.settings.transient import Transient
from varlp.tolerances import REWARD_RELATIVE, SAME_VALUE

END = "(end)"


class Stages:
    """`length` is None for a discounted total without end, which is cut off after a number of stages.

    A cost by use, and a policy's usage, have a block of pairs for each distinct stage model (for each stage, with
    `by_stage`), and then one of final states. Usage is discounted, so a cost is not.
    """

    def __init__(self, mdp: MDP, length: int | None, discount: float, terminal: Array, by_stage: bool) -> None:
        self.mdp, self.length, self.discount, self.terminal = mdp, length, discount, terminal
        self.check_count(length or 1)
        self.models = list(dict.fromkeys(mdp.stages[:length] or [mdp]))
        self.lowest = min(float(model.reward_levels[0][0]) for model in self.models)
        self.highest = max(float(model.reward_levels[0][-1]) for model in self.models)
        if by_stage and length is not None:
            check_memory(40.0 * length * mdp.n_pairs, f"a cost for each of {length:,} stages", "use a shorter horizon")
            self._block, self._leaders = list(range(length)), list(range(length))
        else:
            number = {model: index for index, model in enumerate(self.models)}
            self._block = [number[model] for model in mdp.stages[:length]]
            self._leaders = np.unique(self._block, return_index=True)[1].tolist() or [0]
        self._first = offsets([*(mdp.at(stage).n_pairs for stage in self._leaders), mdp.n_states]).tolist()
        self.usage_size, self.final = self._first[-1], slice(*self._first[-2:])
        self._orders: dict[int, list[Array]] = {}

    @staticmethod
    def check_count(stages: int) -> None:
        if stages > MAX_HORIZON:
            raise LimitError(
                f"{stages:,} stages pass the limit of {MAX_HORIZON:,}; "
                "use a shorter horizon, a smaller discount, or the steady state"
            )

    def block(self, stage: int) -> slice:
        index = self._block[stage] if self._block else 0
        return slice(self._first[index], self._first[index + 1])

    @cached_property
    def end(self) -> MDP:
        """Stage T as a model."""
        states = np.arange(self.mdp.n_states)
        return MDP(assemble(self.mdp.states, [END], states, 0 * states, states, np.ones(len(states)), self.terminal))

    @cached_property
    def endless(self) -> Transient:
        return Transient(self.mdp, np.ones(self.mdp.n_states, bool), self.discount)

    @property
    def reward_range(self) -> float:
        """One step's, or failing that a size to measure errors by."""
        return self.highest - self.lowest or float(np.ptp(self.terminal)) or abs(self.highest) or 1.0

    @property
    def effective_length(self) -> float:
        return min(self.length or math.inf, 1 / (1 - self.discount) if self.discount < 1 else math.inf)

    def count_for(self, negligible: float) -> int:
        """The horizon, or else the stage from which one step's discounted reward range is negligible."""
        if self.length is not None:
            return self.length
        share = min(negligible / self.reward_range, 0.5)
        return math.ceil(math.log(share) / math.log(self.discount)) if self.discount > 0 else 1

    def final_rewards(self, count: int) -> tuple[Array, Array]:
        """By state, the least and the most that is added after `count` stages. They differ for a cut-off tail."""
        if self.length is not None:
            return (self.terminal * self.discount**count,) * 2
        weight = np.full(self.mdp.n_states, self.discount**count / (1 - self.discount))
        return weight * self.lowest, weight * self.highest

    def rounded(
        self, count: int, tally: Tally, quantity: str | None = None
    ) -> tuple[Array, Array, tuple[float, float]]:
        """The least and most steps that each stage adds, and the range of the true sum minus the rounded one."""
        least, most, errors = np.empty(count), np.empty(count), np.zeros(2)
        of_model: dict[MDP, list[int]] = {}
        for stage in range(count if self.mdp.stages else 0):
            of_model.setdefault(self.mdp.at(stage), []).append(stage)
        for model, listed in of_model.items() or [(self.mdp, range(count))]:
            levels = model.reward_levels[0] if quantity is None else np.unique(model.outcome_values(quantity))
            pieces = 1 if self.discount == 1 else 1 + len(listed) * len(levels) // 1_000_000
            for stages in np.array_split(np.array(listed), min(pieces, len(listed))):
                values = np.outer(self.discount ** stages[: 1 if self.discount == 1 else None], levels)
                steps = tally.steps(values)
                least[stages], most[stages] = steps[:, 0], steps[:, -1]
                error = rounding_errors(values, tally.value(steps))
                errors += np.array([error.min(axis=1).sum(), error.max(axis=1).sum()]) * len(stages) / len(values)
        return least, most, (float(errors[0]), float(errors[1]))

    def per_use(self, charge: Charge, weight: float, after_cut_off: StationaryPolicy | None) -> Array:
        """After a cut-off, the cost is that of the given policy, or without one the least possible."""
        if self.length is None:
            cost, zero = stationary_per_use(self.mdp, charge, weight), np.zeros(self.mdp.n_states)
            if after_cut_off is None:
                return np.concatenate((cost, self.endless.solve(cost, zero)[1]))
            pairs, weights = pairs_of(self.mdp, after_cut_off)
            by_state = np.bincount(self.mdp.pair_state[pairs], weights * cost[pairs])
            return np.concatenate((cost, self.endless.values(chain_of(self.mdp, pairs, weights), by_state, zero)))
        counted = np.ones(self.length + 1, bool) if charge.stages is None else charge.stages(self.length)
        values, first = np.zeros(self.usage_size), self._first
        for index, stage in enumerate(self._leaders):
            if counted[stage]:
                values[first[index] : first[index + 1]] = charge.by_pair(self.mdp.at(stage), stage)
        final = self.terminal if charge.is_reward else charge.final
        values[self.final] = 0.0 if final is None or not counted[-1] else final
        return weight * values

    def expected(self, policy: Policy, usage: Array, charge: Charge) -> float:
        """After a cut-off it needs a policy that is stationary from there; for any other, the middle of what can be."""
        if isinstance(policy, HistoryPolicy) and policy.tail is not None and np.isinf(policy.tail.lower).all():
            policy = StationaryPolicy(policy.states, policy.actions, policy.tail)
        if self.length is not None or isinstance(policy, StationaryPolicy):
            return float(self.per_use(charge, 1.0, policy if isinstance(policy, StationaryPolicy) else None) @ usage)
        return float((self.per_use(charge, 0.5, None) - self.per_use(charge, -0.5, None)) @ usage)

    def backups(self, per_use: Array) -> Iterator[tuple[int, Array, Array]]:
        """From the last stage back: the stage, each pair's least cost to go, and each state's."""
        values = per_use[self.final]
        for stage in range((self.length or 0) - 1, -1, -1):
            if stage % 16 == 0:
                tick(f"backward induction, stage {stage}")
            model = self.mdp.at(stage)
            by_pair = model.transitions.expect(values if self.discount == 1 else self.discount * values)
            by_pair += per_use[self.block(stage)]
            values = model.least_by_state(by_pair)
            yield stage, by_pair, values

    def orders(self, direction: int) -> list[Array]:
        """For each stage, the pairs sorted within each state from best to worst mean. Without a horizon there is
        one."""
        if direction not in self._orders:
            self._orders[direction] = self._ranked(direction)
        return self._orders[direction]

    def _ranked(self, direction: int) -> list[Array]:
        cost, mdp = self.per_use(REWARD, -direction, None), self.mdp
        if self.length is None:
            by_pair = cost[: mdp.n_pairs] + self.discount * mdp.transitions.expect(cost[self.final])
            return [np.lexsort((by_pair, mdp.pair_state))]
        orders: list[Array] = []
        before = cost[self.final]
        for stage, by_pair, values in self.backups(cost):
            order = np.lexsort((by_pair, mdp.at(stage).pair_state))
            orders.append(orders[-1] if orders and np.array_equal(order, orders[-1]) else order)
            if not mdp.stages and np.ptp(values - before) <= SAME_VALUE * np.abs(values).max():
                break  # the values differ by a constant, so earlier stages rank alike
            before = values
        return [orders[-1]] * (self.length - len(orders)) + orders[::-1]


REWARD = Charge(lambda model, _: model.pair_values(), is_reward=True)


def rounding_errors(values: Array, rounded: Array) -> Array:
    errors = values - rounded
    return np.where(np.abs(errors) <= REWARD_RELATIVE * np.abs(values), 0.0, errors)
