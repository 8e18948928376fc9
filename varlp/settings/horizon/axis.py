"""The accumulated rewards that can occur: multiples of a step, or a list for each stage.

Sums are made in *units*: whole steps on a lattice, so that they are exact, and plain values on a list.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array, distinct_keys, members, nearest, offsets, owners
from varlp._util.clock import tick
from varlp._util.limits import TIGHT_STAGES
from varlp.errors import LimitError
from varlp.measures.payoff import Payoff, Side, cell_up_to
from varlp.model import MDP
from varlp.model.levels import Levels, Multiples, merge, noise
from varlp.results.certificate import Grid
from varlp.results.rules import Tally
from varlp.settings.horizon.stages import Stages, rounding_errors
from varlp.tolerances import TOTALS_APART

MOST_SUMS_IN_A_STAGE = 2_000_000  # listing gives up past these
MOST_SUMS = 40_000_000
MOST_LISTED_WORK = 1e9  # terms times cells, in one pass
MOST_CELLS = 2.0**50  # floats count whole steps up to here


class Axis(ABC):
    tally: Tally
    levels: Levels
    rounding: tuple[float, float] = (0.0, 0.0)
    final: Array  # by state, the units that stage T adds

    def __init__(self, stages: Stages, count: int, start: Array) -> None:
        self.stages, self.count, self.start = stages, count, start

    @abstractmethod
    def added(self, stage: int, rewards: Array) -> Array:
        """Rewards in units."""

    @abstractmethod
    def units(self, stage: int, cells: Array) -> Array: ...

    @abstractmethod
    def value(self, units: Array) -> Array: ...

    @abstractmethod
    def move(self, stage: int, cells: Array, added: Array) -> Array:
        """The cells of the next stage."""

    @abstractmethod
    def first_above(self, stage: int, units: Array) -> Array:
        """The units of the first cell above."""

    @abstractmethod
    def just_above(self, level: float) -> float:
        """Units between a value and the next level above it."""

    @abstractmethod
    def widths(self, payoff: Payoff) -> Array:
        """For each stage, at most how many cells the payoff tells apart."""

    def accumulated_between(self, stage: Array, state: Array) -> tuple[Array, Array]:
        """Bounds, in units, on what a run has accumulated there. The first is the greater where no run gets."""
        return np.full(len(stage), -np.inf), np.full(len(stage), np.inf)

    def cuts(self, payoff: Payoff) -> tuple[float, float]:
        """In units: the payoff is the same at all final totals below the first, and at all above the second."""
        cuts = [self.just_above(knot) for knot in payoff.knots]
        cuts += [each.threshold for each in payoff.indicators if not each.is_finite]
        lost = -np.inf if payoff.is_sloped(Side.BELOW) else min(cuts, default=np.inf)
        won = np.inf if payoff.is_sloped(Side.ABOVE) else max(cuts, default=np.inf)
        return lost, won

    @cached_property
    def to_come(self) -> tuple[Array, Array]:
        """By stage and state, the least and the most units that are still to come."""
        worst, best = np.zeros((2, self.count + 2, len(self.start)))
        worst[-2] = best[-2] = self.final
        for stage in range(self.count - 1, -1, -1):
            tick()
            edges = self.stages.mdp.at(stage).step_forms.edges
            worst[stage] = np.minimum.reduceat(
                self.added(stage, edges.low) + worst[stage + 1, edges.target], edges.first
            )
            best[stage] = np.maximum.reduceat(
                self.added(stage, edges.high) + best[stage + 1, edges.target], edges.first
            )
        return worst, best


class Unaugmented(Axis):
    """A single cell, for the LP of means."""

    def __init__(self, stages: Stages, count: int, start: Array) -> None:
        super().__init__(stages, count, start)
        self.tally, self.final = Tally(discount=stages.discount), np.zeros(len(start))

    def added(self, stage: int, rewards: Array) -> Array:
        return np.zeros(len(rewards))

    def units(self, stage: int, cells: Array) -> Array:
        return np.zeros(len(cells))

    def value(self, units: Array) -> Array:
        return units

    def move(self, stage: int, cells: Array, added: Array) -> Array:
        return cells

    def first_above(self, stage: int, units: Array) -> Array:
        return units

    def just_above(self, level: float) -> float:
        return level

    def widths(self, payoff: Payoff) -> Array:
        return np.ones(self.count + 1)


class Lattice(Axis):
    def __init__(self, stages: Stages, grid: Grid, start: Array) -> None:
        super().__init__(stages, grid.stages, start)
        assert grid.step is not None
        stages.check_count(grid.stages)
        self.step, self.tally = grid.step, Tally(grid.step, grid.rounding, stages.discount)
        least, most, errors = stages.rounded(grid.stages, self.tally)
        self.final, final_errors = final_steps(*stages.final_rewards(grid.stages), self.tally)
        if grid.rounds:
            self.rounding = (min(0.0, errors[0] + final_errors[0]), max(0.0, errors[1] + final_errors[1]))
        # What any run can have accumulated, by stage.
        self.least = np.concatenate(([0.0], least, [self.final.min()])).cumsum()
        self.most = np.concatenate(([0.0], most, [self.final.max()])).cumsum()
        if (cells := max(-self.least.min(), self.most.max())) > MOST_CELLS:
            raise LimitError(
                f"a resolution of {float(grid.step):g} gives {cells:.2g} totals ({8 * cells / 1e9:,.3g} GB for each "
                "state); use a coarser resolution"
            )

    @cached_property
    def _reached(self) -> tuple[Array, Array]:
        """The least and most accumulated, by stage and state. Over many stages, all states are taken alike."""
        shape = (self.count + 2, len(self.start))
        if self.count > TIGHT_STAGES:
            return np.broadcast_to(self.least[:, None], shape), np.broadcast_to(self.most[:, None], shape)
        low, high = np.full(shape, np.inf), np.full(shape, -np.inf)
        low[0, self.start > 0] = high[0, self.start > 0] = 0
        for stage in range(self.count):
            edges = self.stages.mdp.at(stage).step_forms.edges
            np.minimum.at(low[stage + 1], edges.target, low[stage, edges.source] + self.added(stage, edges.low))
            np.maximum.at(high[stage + 1], edges.target, high[stage, edges.source] + self.added(stage, edges.high))
        low[-1], high[-1] = low[-2] + self.final, high[-2] + self.final
        return low, high

    @cached_property
    def levels(self) -> Levels:  # type: ignore[override]
        return Multiples(self.step, int(self._reached[0][-1].min()), int(self._reached[1][-1].max()))

    def accumulated_between(self, stage: Array, state: Array) -> tuple[Array, Array]:
        return self._reached[0][stage, state], self._reached[1][stage, state]

    def added(self, stage: int, rewards: Array) -> Array:
        return self.tally.steps(rewards * self.stages.discount**stage)

    def units(self, stage: int, cells: Array) -> Array:
        return cells.astype(float)

    def value(self, units: Array) -> Array:
        return self.tally.value(units)

    def move(self, stage: int, cells: Array, added: Array) -> Array:
        return cells + added.astype(np.int64)

    def first_above(self, stage: int, units: Array) -> Array:
        return np.floor(units) + 1

    def just_above(self, level: float) -> float:
        return cell_up_to(level, self.step) + 0.5

    def widths(self, payoff: Payoff) -> Array:
        lost, won = self.cuts(payoff)
        low = np.clip(lost - (self.most[-1] - self.most), self.least, self.most)
        return (np.clip(won - (self.least[-1] - self.least), low, self.most) - low + 1)[:-1]


def final_steps(low: Array, high: Array, tally: Tally) -> tuple[Array, tuple[float, float]]:
    """The steps for a last reward that lies between `low` and `high`, and the range of what that leaves out."""
    steps = tally.steps({"up": high, "centred": (low + high) / 2}.get(tally.rounding, low))
    listed = tally.value(steps)
    return steps, (float(rounding_errors(low, listed).min()), float(rounding_errors(high, listed).max()))


class Listed(Axis):
    def __init__(self, stages: Stages, totals: list[Array], start: Array) -> None:
        super().__init__(stages, len(totals) - 2, start)
        self.totals, self.levels, self.final = totals, Levels(totals[-1]), stages.final_rewards(self.count)[0]
        slack = max(float(noise(each[[0, -1]], each).max()) for each in totals)
        closest = min(float(np.diff(each).min(initial=np.inf)) for each in totals)
        self.tally = Tally(None, "nearest", stages.discount, min(TOTALS_APART * slack, closest / 2))

    def added(self, stage: int, rewards: Array) -> Array:
        return rewards * self.stages.discount**stage

    def units(self, stage: int, cells: Array) -> Array:
        return self.totals[stage][cells]

    def value(self, units: Array) -> Array:
        return units

    def move(self, stage: int, cells: Array, added: Array) -> Array:
        return nearest(self.totals[stage + 1], self.totals[stage][cells] + added)

    def first_above(self, stage: int, units: Array) -> Array:
        return np.append(self.totals[stage], np.inf)[np.searchsorted(self.totals[stage], units, side="right")]

    def just_above(self, level: float) -> float:
        return float(level + self.first_above(-1, np.array(level))) / 2

    def widths(self, payoff: Payoff) -> Array:
        return np.array([len(each) if payoff else 1 for each in self.totals[:-1]])


def list_totals(stages: Stages, start: Array) -> list[Array] | None:
    """The totals that can be reached at each stage; None if they are not few."""
    assert stages.length is not None
    moves: dict[MDP, tuple[Array, Array, Array]] = {}
    state = np.flatnonzero(start)
    totals, cell, sums, work = [np.zeros(1)], np.zeros(len(state), int), 0, 0.0
    for stage in range(stages.length + 1):
        tick("listing the reachable totals")
        model = stages.mdp.at(stage) if stage < stages.length else stages.end
        hop, reward = model.step_forms.direct, model.reward_levels[0] * stages.discount**stage
        if model not in moves:
            level = np.searchsorted(model.reward_levels[0], hop.reward)
            keys = (model.pair_state[owners(hop.first_term)] * len(start) + hop.source) * len(reward) + level
            edge, level = np.divmod(distinct_keys(keys, int(keys.max()) + 1)[0], len(reward))
            moves[model] = offsets(np.bincount(edge // len(start))), edge % len(start), level
        first, target, level = moves[model]
        count = int(np.diff(first)[state].sum())
        sums, work = sums + count, work + len(totals[-1]) * len(hop.source)
        left = stages.length - stage  # later stages rarely have fewer
        if (
            count > MOST_SUMS_IN_A_STAGE
            or sums + left * count > MOST_SUMS
            or work + left * len(totals[-1]) * len(hop.source) > MOST_LISTED_WORK
        ):
            return None
        node, move = members(first, state)
        combined, which = distinct_keys(cell[node] * len(reward) + level[move], len(totals[-1]) * len(reward))
        merged, index = merge(totals[-1][combined // len(reward)] + reward[combined % len(reward)])
        nodes = distinct_keys(target[move] * len(merged) + index[which], len(start) * len(merged))[0]
        state, cell = np.divmod(nodes, len(merged))
        totals.append(merged)
    return totals
