"""A policy's distribution over a horizon, or with a discount."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from varlp._util.arrays import Array, distinct_keys, nearest
from varlp._util.clock import tick
from varlp._util.compiled import Workers
from varlp.measures.pricing import Charge
from varlp.model.levels import merge
from varlp.results.cell_rules import ENDLESS
from varlp.results.distribution import Distribution
from varlp.results.policy import HistoryPolicy, Policy
from varlp.results.user_policy import FunctionPolicy
from varlp.settings.evaluated import Evaluation
from varlp.settings.forward.masses import ListedMasses, Masses, Recorded, WindowedMasses
from varlp.settings.horizon.axis import Axis, Lattice, Listed, final_steps
from varlp.settings.horizon.stages import REWARD
from varlp.tolerances import NEGLIGIBLE_MASS

POOLED_BEYOND = 10  # a far tail is pooled if it reaches this many times as far as the part that is kept


class Walk:
    """`thin` is the least probability that matters, or 0 to drop nothing. Totals outside `kept` may be pooled."""

    def __init__(
        self, axis: Axis, policy: Policy, thin: float, kept: tuple[float, float], recorded: Recorded | None = None
    ) -> None:
        self._axis, self._stages, self._policy, self._recorded = axis, axis.stages, policy, recorded
        self.usage, self._dropped = np.zeros(axis.stages.usage_size), 0.0
        self.masses: Masses
        if not isinstance(axis, Lattice):
            self.masses = ListedMasses(axis.stages.mdp, policy, axis.tally, recorded, axis.start)
            return
        self._dropped = NEGLIGIBLE_MASS * thin
        limits = self._limits(axis, kept) if thin and recorded is None else None
        each = self._dropped / (axis.count * len(axis.start))
        self.masses = WindowedMasses(axis.stages.mdp, policy, axis.tally, recorded, axis.start, each, limits)

    def _limits(self, axis: Lattice, kept: tuple[float, float]) -> list[tuple[int, int]] | None:
        """By stage, the cells outside which a run can get back neither to an edge of the policy nor to `kept`."""
        low, high = ((end - error) / float(axis.step) for end, error in zip(kept, axis.rounding[::-1]))  # as listed
        far = POOLED_BEYOND * (high - low + 1)
        pools = axis.least[-1] < low - far, axis.most[-1] > high + far
        if not any(pools) or isinstance(self._policy, FunctionPolicy):
            return None
        lowest, highest = (
            np.append(np.full(axis.count + 1, np.inf), low),
            np.append(np.full(axis.count + 1, -np.inf), high),
        )
        if isinstance(self._policy, HistoryPolicy) and self._policy.follows_total:
            stage, rules = self._policy.staged_rules()
            edged = np.isfinite(rules.lower)
            for extreme, ends in ((np.minimum, lowest), (np.maximum, highest)):
                extreme.at(ends, np.minimum(stage[edged], axis.count), rules.lower[edged] / float(axis.step))
        floor = np.minimum.accumulate((lowest - axis.most)[::-1])[::-1] + axis.most - 2
        ceiling = np.maximum.accumulate((highest - axis.least)[::-1])[::-1] + axis.least + 2
        return [(int(a) if pools[0] else -ENDLESS, int(b) if pools[1] else ENDLESS) for a, b in zip(floor, ceiling)]

    def __iter__(self) -> Iterator[Masses]:
        """The masses before each stage."""
        with Workers() as workers:
            for stage in range(self._axis.count):
                tick(f"evaluating a policy, stage {stage}")
                yield self.masses
                self.masses.advance(stage, self.usage[self._stages.block(stage)], workers)

    def evaluation(self, goal: Array | None) -> Evaluation:
        for _ in self:
            pass
        axis, stages, recorded = self._axis, self._stages, self._recorded
        by_state = self.masses.by_state()
        self.usage[stages.final] = by_state * stages.discount**axis.count
        final, rounding = (
            (axis.value(axis.final), axis.rounding) if recorded is None else self._recorded_ending(recorded)
        )
        state, _, total, mass = self.masses.cells()
        tally = axis.tally if recorded is None else recorded.tally
        if tally.step is None:
            values, index = merge(total + final[state])
            if isinstance(axis, Listed) and recorded is None:  # a sum in another order may be a last bit off its level
                values = axis.totals[-1][nearest(axis.totals[-1], values)]
        else:
            steps = np.rint((total + final[state]) / float(tally.step)).astype(np.int64)
            least = steps.min() if len(steps) else 0  # every run may have been pooled
            cells, index = distinct_keys(steps - least, int(steps.max(initial=least) - least) + 1)
            values = tally.value(cells + least)
        masses, pooled = np.bincount(index, mass).astype(float), [self._dropped, self._dropped]
        for side, (probability, moment) in enumerate(self.masses.pooled):
            if probability.any():
                mean = (axis.value(moment.sum()) + probability @ final) / probability.sum()
                at = np.searchsorted(values, mean)
                values, masses = np.insert(values, at, mean), np.insert(masses, at, probability.sum())
                pooled[side] += probability.sum()
        unfinished = 0.0 if goal is None else float(by_state[~goal].sum())
        law = Distribution(values, masses, rounding, unfinished, self._mean(), (pooled[0], pooled[1]))
        return Evaluation(self._policy, self.usage, law)

    def _recorded_ending(self, recorded: Recorded) -> tuple[Array, tuple[float, float]]:
        stages, count = self._stages, self._axis.count
        low = high = recorded.terminal * stages.discount**count
        if stages.length is None:
            values, weight = (
                stages.mdp.outcome_values(recorded.quantity),
                stages.discount**count / (1 - stages.discount),
            )
            low, high = low + weight * values.min(), high + weight * values.max()
        steps, last = final_steps(low, high, recorded.tally)
        errors = stages.rounded(count, recorded.tally, recorded.quantity)[2]
        rounding = min(0.0, errors[0] + last[0]), max(0.0, errors[1] + last[1])
        return recorded.tally.value(steps), rounding if recorded.tally.rounds else (0.0, 0.0)

    def _mean(self) -> float:
        """From the usage, so unrounded."""
        charge, recorded = REWARD, self._recorded
        if recorded is not None:
            charge = Charge(lambda model, _: model.pair_values(recorded.quantity), final=recorded.terminal)
        return self._stages.expected(self._policy, self.usage, charge)
