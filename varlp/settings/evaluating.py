"""The distribution of any quantity's total under any policy, on a grid of its own choosing."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array
from varlp.errors import warn
from varlp.results.certificate import Grid
from varlp.results.distribution import Distribution, mixed
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Tally
from varlp.settings.base import TotalFamily
from varlp.settings.evaluated import Evaluation
from varlp.settings.forward.masses import Recorded
from varlp.settings.grids import (
    BUDGET,
    CHEAP_SHARE,
    DEFAULT_GAP,
    FINEST_STEP,
    FIRST_CELLS,
    Attempt,
    GridChooser,
    round_step,
)
from varlp.tolerances import MEAN_TAIL

WIDE = 0.05  # a distribution with more rounding than this says so
SPREAD_LEVELS = (0.05, 0.95)
BULK_MARGIN = 3  # in spreads, around the quantiles that matter
MOST_CELLS = 1e6  # of a policy's own total, beyond which a finer one is followed with it only on request
FORWARD_PASSES = 1 / 2  # a forward pass takes one action in each cell
EFFORT = 5  # a distribution gets this much less work than a solve
SECOND_LOOK = 0.1  # of that work, for narrowing a distribution unasked


def quantile_range(law: Distribution, thin: float) -> tuple[float, float]:
    """The finite quantiles at `thin` and 1 - `thin`."""
    finite = np.isfinite(law.values)
    values, cumulative = law.values[finite], np.cumsum(law.probabilities[finite])
    if not len(values):
        return 0.0, 0.0
    low, high = np.minimum(
        np.searchsorted(cumulative, [thin * cumulative[-1], (1 - thin) * cumulative[-1]]), len(values) - 1
    )
    return float(values[low]), float(values[high])


def spread_of(law: Distribution) -> float:
    low, high = quantile_range(law, SPREAD_LEVELS[0])
    return high - low


def bulk_of(law: Distribution, thin: float, step: float) -> tuple[float, float]:
    """A range of totals that holds all but far tails of less than `thin`, allowing for the likely rounding."""
    if not thin:
        return -math.inf, math.inf
    (low, high), width = quantile_range(law, min(thin, 0.01) / 10), law.rounding[1] - law.rounding[0]
    margin = BULK_MARGIN * spread_of(law) + min(width, 1000 * step) + step
    return low - margin, high + margin


class Evaluator:
    """`direction` says at which end the runs that never arrive are listed."""

    def __init__(
        self, family: TotalFamily, direction: int, resolution: float | None = None, gap: float | None = None
    ) -> None:
        self._family, self._direction, self._resolution, self._gap = family, direction, resolution, gap

    def distribution(self, policy: Policy, quantity: str | None = None, terminal: Array | None = None) -> Distribution:
        """Of the family's reward; or, for a policy that follows that, of a `quantity` with its `terminal` amounts."""
        with clock.ensured():
            law = mixed([(weight, self._of_one(part, quantity, terminal)) for weight, part in policy.components])
        if (
            self._resolution is None
            and _gap_of(law) > (WIDE if self._gap is None else self._gap)
            and math.isfinite(_gap_of(law))
        ):
            warn(
                f"the distribution's rounding is {_gap_of(law):.2%} of its size, since finer would take too long; "
                "see its `rounding`"
            )
        return law

    def _of_one(self, policy: Policy, quantity: str | None, terminal: Array | None) -> Distribution:
        if not policy.follows_total and quantity is None:
            return self._refined(policy)
        grid = self._own_grid(policy)
        if quantity is not None:
            return self._recorded(policy, grid, quantity, terminal)
        if not grid.rounds:
            return self._walk(policy, grid)
        if self._family.untrimmed_work(grid) > CHEAP_SHARE * BUDGET:
            self.outline(self._family.best_mean_policy(self._direction))
        law = self._walk(policy, grid)
        if self._gap is None:
            far_tails = np.ptp(quantile_range(law, 0.0)) > MOST_CELLS * float(grid.step or 0)
            too_wide = self._resolution is None and WIDE < _gap_of(law) < math.inf and not far_tails
        else:
            too_wide = _gap_of(law) > self._gap
        if too_wide or (self._resolution is not None and self._resolution < float(grid.step or 0)):
            terminal = self._family.mdp.state_vector(self._family.scope.terminal_reward, "terminal_reward")
            return self._recorded(policy, grid, None, terminal)
        return law

    def _walk(self, policy: Policy, grid: Grid, recorded: Recorded | None = None) -> Distribution:
        return self._evaluation(policy, grid, recorded).law

    def _evaluation(self, policy: Policy, grid: Grid, recorded: Recorded | None = None) -> Evaluation:
        if grid.stages and self._family.scope.horizon is None:  # a cut-off comes no sooner than the policy's own
            grid = replace(grid, stages=max(grid.stages, getattr(policy, "n_stages", 0)))
        return self._family.walk(policy, grid, self._direction, recorded)

    def usage(self, policy: Policy) -> Evaluation:
        """Of a policy that is no mixture. Its distribution may be useless: one cell serves if it follows no total."""
        return self._evaluation(policy, self.usage_grid(policy))

    def usage_grid(self, policy: Policy) -> Grid:
        family = self._family
        if policy.follows_total:
            return self._own_grid(policy)
        stages = (
            1
            if isinstance(policy, StationaryPolicy | HistoryPolicy)
            else family.grid(round_step(MEAN_TAIL * family.reward_range()), "none").stages
        )
        largest = max(np.abs(stage.reward_levels[0]).max() for stage in set(family.mdp.stages or [family.mdp]))
        grid = family.grid(round_step(10 * (largest + family.total_range())), "centred")
        return (
            replace(grid, stages=max(stages, getattr(policy, "n_stages", 0)))
            if grid.stages and family.scope.horizon is None
            else grid
        )

    def _chooser(self, rounding: str = "centred") -> GridChooser:
        return GridChooser(self._family, rounding, FORWARD_PASSES, self._resolution, self._gap)

    def _own_grid(self, policy: Policy) -> Grid:
        """The grid on which a policy's running total is the one that it acts on."""
        family = self._family
        if isinstance(policy, HistoryPolicy) and policy.tally.rounds:
            assert policy.tally.step is not None
            grid = family.grid(policy.tally.step, policy.tally.rounding)
            return replace(grid, stages=family.scope.horizon or policy.n_stages or grid.stages)
        exact = GridChooser(family, "centred", FORWARD_PASSES).exact()
        solved_there = isinstance(policy, HistoryPolicy) and exact is not None and policy.tally.step is not None
        if exact is not None and (exact.step is None or solved_there or family.untrimmed_work(exact) <= 100 * BUDGET):
            return exact
        step = (
            round_step(family.total_range() / 100_000) if self._resolution is None else Fraction(repr(self._resolution))
        )
        warn(
            "there are too many totals to follow exactly, "
            f"so the policy was given totals rounded to {float(step):g} at "
            "each step, and may act otherwise on the true ones; pass a finer resolution to see whether that matters"
        )
        return family.grid(step, "centred")

    def _refined(self, policy: Policy, rough: bool = False) -> Distribution:
        """If `rough`, only until the likely rounding error is a small part of the spread."""
        chooser, running = self._chooser(), clock.current()
        grid: Grid | None = chooser.first()
        while grid is not None:
            before, step = running.work, float(grid.step or 0)
            law = self._walk(policy, grid)
            if not law.exact:
                self._family.kept = bulk_of(law, self._family.thin, step)
            gap = _gap_of(law)
            if rough and gap:
                likely = math.sqrt(step * (law.rounding[1] - law.rounding[0]) / 12) + step / 4
                middle = float(np.abs(quantile_range(law, 0.5)).max())
                if (gap := likely / max(spread_of(law), middle / 10, step) * DEFAULT_GAP / 0.01) <= DEFAULT_GAP:
                    break
                if step <= FINEST_STEP * chooser.smallest_reward and spread_of(law) <= step:  # X is all but constant
                    break
            grid = chooser.next(Attempt(grid, gap, EFFORT * (10 if rough else 1) * (running.work - before)))
        return law

    def outline(self, policy: Policy) -> Distribution:
        """A rough distribution. It also tells the family which totals are the bulk."""
        with clock.ensured():
            return self._refined(policy, rough=True)

    def _recorded(self, policy: Policy, grid: Grid, quantity: str | None, terminal: Array | None) -> Distribution:
        """Both totals are followed, so the second gets as many cells as a share of the budget allows."""
        family, running = self._family, clock.current()
        amounts = np.concatenate([stage.outcome_values(quantity) for stage in set(family.mdp.stages or [family.mdp])])
        terminal = np.zeros(family.mdp.n_states) if terminal is None else terminal
        lattice, size = (
            family.lattice_step(quantity, terminal),
            float(np.ptp(amounts)) or float(np.abs(amounts).max()) or 1.0,
        )
        asked = None if self._resolution is None else Fraction(repr(float(self._resolution)))
        step = asked or round_step(size / 2)
        while True:
            exact = lattice is not None and (lattice % step == 0 or (asked is None and step <= 2 * lattice))
            step = lattice if exact and lattice else step
            tally, before = Tally(step, "nearest" if exact else "centred", family.scope.factor), running.work
            if grid.stages and family.scope.horizon is None:  # a finer step needs a later cut-off too
                alike = round_step(float(step) * family.reward_range() / size)
                grid = replace(grid, stages=max(grid.stages, family.grid(alike, "centred").stages))
            law = self._walk(policy, grid, Recorded(quantity, tally, terminal))
            wanted = DEFAULT_GAP if self._gap is None else self._gap
            width = law.rounding[1] - law.rounding[0]
            if exact or asked or _gap_of(law) <= wanted or width <= FINEST_STEP * wanted * size:
                return law
            share = 10 if self._gap is not None else 1 if quantity is not None else SECOND_LOOK
            affordable = (running.work - before + 1e6) / (BUDGET / EFFORT * share)
            factor = max(0.7 * wanted / _gap_of(law), affordable, 1 / 20)
            if lattice is not None and lattice / step >= max(affordable, 1 / FIRST_CELLS[0]):
                factor = float(lattice / step)
            if factor > 0.5 and (self._gap is None or affordable > 0.5):
                return law
            step = round_step(float(step) * factor)


def _gap_of(law: Distribution) -> float:
    width = law.rounding[1] - law.rounding[0]
    size = max(spread_of(law), float(np.abs(quantile_range(law, 0.5)).max()))
    return 0.0 if not width else width / size if size else math.inf
