"""Choosing the grid: the one place where width is traded against time.

The rule. Effort is counted in operations on augmented states, so it is the same on every machine. A first, coarse grid
costs a twenty-thousandth of the BUDGET for each pass. From the work and the width of each answer, the next is
predicted:

- the exact grid, if that costs up to a fifth of the budget;
- otherwise the step that gives the wanted gap, and up to 20 times finer while that costs up to an eight-hundredth;
- but no solve that costs more than the budget, or 30 budgets if the user named a gap or a resolution.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from varlp._util.limits import MAX_HORIZON
from varlp.errors import LimitError, ModelError
from varlp.results.certificate import Grid
from varlp.settings.base import Family, TotalFamily
from varlp.tolerances import MEAN_TAIL

BUDGET = 2.4e11  # operations: about a minute on two cores, with the check
FIRST_SHARE, CHEAP_SHARE, EXACT_SHARE, ASKED_BUDGETS = 5e-5, 1 / 40, 1 / 5, 30
FINER_SHARE = 1 / 800
DEFAULT_GAP = 0.002
FINER_WHILE_CHEAP = 20
MOST_REFINEMENT = 40  # a prediction is trusted only this far
SAFETY = 0.9  # aim this far inside the gap, since a near miss costs a whole solve
FINEST_STEP = 1e-3  # times the gap and the smallest reward
FIRST_CELLS = (100, 1000)
LONG_LATTICE = 1_000_000  # cells


def round_step(step: float) -> Fraction:
    """The largest number of two digits up to `step`."""
    unit = Fraction(10) ** math.floor(math.log10(step) - 1)
    return max(1, math.floor(step / unit)) * unit


@dataclass(frozen=True)
class Attempt:
    """What a grid gave. `gap` is inf where it decided nothing. `work` is that of a whole solve on it."""

    grid: Grid
    gap: float
    work: float


class GridChooser:
    """`passes` is how many passes a solve takes, and `exact_passes` how many on an exact grid, if that differs."""

    def __init__(
        self,
        family: TotalFamily,
        rounding: str,
        passes: float,
        resolution: float | None = None,
        gap: float | None = None,
        exact_passes: float | None = None,
    ) -> None:
        self._exact_cost = (exact_passes or passes) / passes
        self._family, self._rounding, self._passes = family, rounding, passes
        self._asked = None if resolution is None else Fraction(repr(float(resolution)))
        self.gap, self._default = DEFAULT_GAP if gap is None else gap, gap is None and resolution is None
        self._budget = BUDGET * (1 if self._default else ASKED_BUDGETS)
        self._lattice, sizes = family.lattice_step(), np.abs(family.mdp.reward_levels[0])
        self.smallest_reward = sizes[sizes > 0].min(initial=family.reward_range())
        self._finest = FINEST_STEP * min(self.gap or 1.0, 1.0) * self.smallest_reward

    def _grid(self, step: Fraction) -> Grid:
        if self._lattice is not None and self._lattice % step == 0:
            return self._family.grid(self._lattice, "nearest")
        return self._family.grid(step, self._rounding)

    def _is_quick(self, grid: Grid) -> bool:
        return (
            self._passes * (1 if grid.rounds else self._exact_cost) * self._family.untrimmed_work(grid)
            <= CHEAP_SHARE * BUDGET
        )

    def named(self) -> Grid | None:
        return None if self._asked is None else self._grid(self._asked)

    def exact(self) -> Grid | None:
        """An exact grid: the rewards' own, unless that is long and the reachable totals are few."""
        lattice = None if self._lattice is None else self._grid(self._lattice)
        short = self._lattice is not None and self._family.total_range() <= LONG_LATTICE * self._lattice
        return lattice if lattice and short and self._is_quick(lattice) else self._family.listed_grid() or lattice

    def known_at_once(self) -> Grid | None:
        """The user's grid, or an exact one that is surely affordable."""
        grid = self.named() or self.exact()
        return grid if grid is not None and (self._asked or grid.step is None or self._is_quick(grid)) else None

    def first(self) -> Grid:
        family, grid = self._family, self.known_at_once()
        if grid is not None and (grid.step is None or self._is_quick(grid)):
            return grid
        trial = round_step(family.total_range() / FIRST_CELLS[1])
        work = family.untrimmed_work(family.grid(trial, self._rounding)) * max(1.0, self._passes / 100)
        coarser = min(
            max(work / (FIRST_SHARE * BUDGET), 1), FIRST_CELLS[1] / FIRST_CELLS[0] * max(1.0, self._passes / 1000)
        )
        return self._nearest(min(float(trial) * coarser, family.reward_range() / 4))

    def _nearest(self, step: float) -> Grid:
        """The grid of about this step, or the one that is the final aim anyway."""
        aim = self._asked or self._lattice
        return self._grid(aim if aim is not None and step <= 2 * aim else round_step(step))

    def _work_on(self, grid: Grid, done: Attempt) -> float:
        assert grid.step is not None and done.grid.step is not None
        work = done.work * (1 if grid.rounds else self._exact_cost)
        return work * float(done.grid.step / grid.step) * self._family.steps(grid) / self._family.steps(done.grid)

    def next(self, done: Attempt) -> Grid | None:
        """None to stop here."""
        if done.grid.step is None or (done.gap == 0 and self._asked is None):
            return None
        if (wider := self._family.widened(done.grid)) and (not done.grid.rounds or done.grid.margin < 1e5):
            return (
                wider
                if done.gap > self.gap * (done.grid.rounds) and 8 * done.work <= CHEAP_SHARE * self._budget
                else None
            )
        step, final = float(done.grid.step), self.named() or (self._lattice and self._grid(self._lattice))
        if not done.grid.rounds or done.grid == final:
            return None
        if final and self._asked is not None:
            return self._towards_named(final, done)
        if done.gap <= self.gap and not self._default:
            return None
        if step <= self._finest and not final:  # an optimum of 0 with no spread has a gap that never closes
            return None
        factor = self._factor(done)
        if final and (work := self._work_on(final, done)) <= max(
            EXACT_SHARE * BUDGET, min(self._budget, 2 * done.work / factor)
        ):
            return (
                final
                if work <= MOST_REFINEMENT**2 * done.work or work <= CHEAP_SHARE * BUDGET
                else self._nearest(step / MOST_REFINEMENT)
            )
        grid = self._nearest(step * factor) if factor < (0.95 if done.gap > self.gap else 0.5) else None
        return (
            grid
            if grid is not None and grid.stages <= MAX_HORIZON and self._family.total_range() / (grid.step or 1) < 2**48
            else None
        )

    def _factor(self, done: Attempt) -> float:
        """By how much to multiply the step, supposing that width falls and work rises in proportion."""
        wanted = SAFETY * self.gap / done.gap if done.gap < math.inf else 0.25
        if done.grid.stages and wanted > 0:  # with a discount, a finer step also means more stages to round
            finer = self._family.grid(
                (done.grid.step or 1) * Fraction(max(wanted, 1 / MOST_REFINEMENT)), self._rounding
            )
            wanted *= min(1.0, done.grid.stages / finer.stages)
        if self._default:
            wanted = min(wanted, max(wanted / FINER_WHILE_CHEAP, done.work / (FINER_SHARE * BUDGET)))
        doubtful = wanted < 1 / MOST_REFINEMENT
        if wanted < done.work / self._budget:  # the budget decides, and a small gain is not worth a whole solve
            wanted = done.work / self._budget if done.work < self._budget / 2 else 1.0
            doubtful = wanted < 1 / 16  # a fine grid skips more actions, and may be affordable after all
        if doubtful:  # two more grids, of which the first is to cost little
            return max(1 / MOST_REFINEMENT, min(0.25, 8 * wanted))
        return wanted

    def _towards_named(self, final: Grid, done: Attempt) -> Grid:
        work, step = self._work_on(final, done), float(final.step or 0)
        if work > self._budget and (work > 1000 * self._budget or done.work > FIRST_SHARE * 100 * BUDGET):
            raise LimitError(
                f"a resolution of {step:g} needs some {work / BUDGET:,.0f} minutes, and "
                f"{8 * self._family.mdp.n_states * self._family.total_range() / step / 1e9:,.3g} GB untrimmed; "
                "use a coarser resolution or a shorter horizon"
            )
        return self._nearest(max(float(done.grid.step or 0) / MOST_REFINEMENT, step)) if work > BUDGET else final


def exact_grid(family: Family, resolution: float | None) -> Grid | None:
    """A grid that follows X exactly and is surely affordable, if there is one."""
    if not isinstance(family, TotalFamily):
        return Grid()
    grid = GridChooser(family, "down", 1, resolution).known_at_once()
    return grid if grid is not None and not grid.rounds else None


def grid_for_lp(family: Family, follows_total: bool, direction: int, resolution: float | None, compact: bool) -> Grid:
    """For an LP that is written out without solving."""
    if not isinstance(family, TotalFamily):
        return Grid()
    if not follows_total:  # discounted means have stages, unless `compact`
        return (
            Grid()
            if compact or family.scope.horizon
            else Grid(family.grid(round_step(MEAN_TAIL * family.reward_range()), "none").stages)
        )
    chooser = GridChooser(family, "down" if direction > 0 else "up", 1, resolution)
    if (grid := chooser.named() or chooser.exact()) is None:
        raise ModelError("these totals have to be rounded before they fit an LP; pass resolution= (--resolution)")
    return grid
