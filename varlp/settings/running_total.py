"""What the settings on a running total share: one backward pass serves a range of targets."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from varlp._util.arrays import Array
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator
from varlp.measures.pricing import Potentials
from varlp.results.certificate import Grid
from varlp.results.policy import Policy
from varlp.results.rules import Tally
from varlp.settings.base import Cheapest, Setting, TotalFamily


@dataclass(frozen=True)
class Induction:
    """A backward pass. Starting d cells up is the same as lowering every threshold by d cells.

    The true least cost is within `error` of a value. The policy's is at most `error` + `spent` above it.
    """

    from_start: Array  # by d
    by_state: Callable[[int], Array] | None
    policy: Callable[[int], Policy] | None
    error: float = 0.0
    spent: float = 0.0


class RunningTotal(Setting):
    exact_support = True
    family: TotalFamily
    grid: Grid
    tally: Tally
    _swept: tuple[Indicator, Induction] | None = None

    @abstractmethod
    def _induct(
        self,
        cost: Cost,
        never: Cost | None,
        span: int,
        spend: float | None,
        met: Callable[[float], object] | None = None,
    ) -> Induction:
        """With `spend` it finds a policy too, and may give up that much cost for a better mean. With `met`, it may stop
        once that test's outcome changes, and repeat the last value."""

    def _may_spend(self, cost: Cost) -> float:
        """On rounded rewards, as little as trimming costs is too little to matter to the bracket."""
        return (
            cost.negligible(self.family.thin, float(self.grid.step or 0), True)
            if self.grid.rounds and self.family.trims_coarsely
            else 0.0
        )

    def sweep(self, cost: Cost, never: Cost | None, span: int) -> Array | None:
        if self.grid.step is None or self.is_relaxation:
            return None
        found = self._induct(cost, never, span, None)
        return found.from_start[::-1] - found.error + cost.constant

    def crossing_sweep(self, cost: Cost, span: int, met: Callable[[float], object]) -> Array | None:
        """Against the policy, the costs are those that its policies guarantee; otherwise they are lower bounds."""
        if self.grid.step is None or self.is_relaxation:
            return None
        cautious = self.grid.rounds and not self.optimistic
        self._swept = None  # frees its tables first
        found = self._induct(cost, None, span, self._may_spend(cost) if cautious else None, met)
        self._swept = cost.payoff.indicators[0], found
        return found.from_start[::-1] + (found.error + found.spent if cautious else -found.error)

    def _from_sweep(self, cost: Cost, never: Cost | None) -> tuple[Induction, int] | None:
        event = cost.payoff.lone_indicator
        if self._swept is None or event is None or never is not None or cost.per_use is not None:
            return None
        swept, found = self._swept
        if (event.side, event.weight) != (swept.side, swept.weight):
            return None
        cell = round((swept.threshold - event.threshold) / float(self.grid.step or 1))
        return (found, cell) if 0 <= cell < len(found.from_start) else None

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        found, cell = self._from_sweep(cost, never) or (self._induct(cost, never, 0, None), 0)
        return float(found.from_start[cell]) - found.error + cost.constant

    def cheapest(self, cost: Cost, never: Cost | None) -> Cheapest | None:
        spend = self._may_spend(cost) if cost.per_use is None else 0.0
        found, cell = self._from_sweep(cost, never) or (self._induct(cost, never, 0, spend), 0)
        if (least := float(found.from_start[cell]) + cost.constant) == np.inf:
            return None

        def policy() -> Policy:
            if found.policy is not None:
                return found.policy(cell)
            again = self._induct(cost, never, 0, spend).policy
            assert again is not None
            return again(0)

        most, by_state = least + found.error + found.spent, found.by_state and found.by_state(cell) + cost.constant
        guaranteed = not self.is_relaxation and (found.policy is not None or not spend)
        return Cheapest(policy, least - found.error, most, by_state, guaranteed=guaranteed)
