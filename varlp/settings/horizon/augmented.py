"""The setting of a total over time, and the family that builds it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array
from varlp._util.limits import MAX_HORIZON
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.payoff import Payoff
from varlp.measures.pricing import Charge
from varlp.model.levels import Levels, grid_step
from varlp.problem import Scope
from varlp.results.certificate import Grid
from varlp.results.policy import Policy
from varlp.settings.base import Setting, TotalFamily
from varlp.settings.evaluated import Evaluation
from varlp.settings.forward.blending import Blender, most_cells
from varlp.settings.forward.masses import Recorded
from varlp.settings.horizon.axis import Axis, Lattice, Listed, Unaugmented, list_totals
from varlp.settings.horizon.backward import ERRORS_PER_STAGE, WindowedPass
from varlp.settings.horizon.flow_lp import FiniteOccupancy, flow_entries
from varlp.settings.horizon.listed_pass import listed_pass
from varlp.settings.horizon.quantile_iteration import QuantileIteration
from varlp.settings.horizon.staged_means import StagedMeans
from varlp.settings.horizon.stages import Stages
from varlp.settings.horizon.timeline import Timeline
from varlp.settings.horizon.walking import Walk
from varlp.settings.running_total import Induction, RunningTotal
from varlp.settings.transient import StationaryMeans
from varlp.tolerances import MEAN_TAIL

TRIMMED_FROM = 1e8  # operations of an untrimmed pass; below, even the farthest tail is followed


class HorizonFamily(TotalFamily):
    _fewest_stages = 0

    def _begin(self, scope: Scope) -> None:
        super()._begin(scope)
        self._axes: dict[Grid, Axis] = {}
        vars(self).pop("_totals", None)

    @cached_property
    def stages(self) -> Stages:
        terminal = self.mdp.state_vector(self.scope.terminal_reward, "terminal_reward")
        return Stages(self.mdp, self.scope.horizon, self.scope.factor, terminal, self.by_stage)

    @cached_property
    def _totals(self) -> list[Array] | None:
        return None if self.scope.horizon is None else list_totals(self.stages, self.start)

    def lattice_step(self, quantity: str | None = None, terminal: Array | None = None) -> Fraction | None:
        stages = self.stages
        if stages.length is None or (stages.discount not in (0, 1) and stages.length > 64):
            return None
        of = {
            model: model.reward_levels[0] if quantity is None else model.outcome_values(quantity)
            for model in stages.models
        }
        amounts = list(of.values())
        if stages.discount != 1:
            amounts = [of[self.mdp.at(stage)] * stages.discount**stage for stage in range(stages.length)]
        final = (stages.terminal if terminal is None else terminal) * stages.discount**stages.length
        return grid_step(np.unique(np.concatenate([*amounts, final])))

    def reward_range(self) -> float:
        return self.stages.reward_range

    def total_range(self) -> float:
        return self.stages.effective_length * self.stages.reward_range + float(np.ptp(self.stages.terminal))

    def grid(self, step: Fraction, rounding: str) -> Grid:
        return Grid(max(self.stages.count_for(float(step)), self._fewest_stages), step, rounding)

    def postpone_cut_off(self) -> bool:
        stages, before = self.stages, self._fewest_stages
        if stages.length is None and (count := stages.count_for(MEAN_TAIL * stages.reward_range)) <= MAX_HORIZON:
            self._fewest_stages = count
        return self._fewest_stages != before

    def steps(self, grid: Grid) -> float:
        return min(grid.stages, 2 * self.stages.effective_length)

    def best_mean_policy(self, direction: int) -> Policy:
        timeline = Timeline(Unaugmented(self.stages, self.stages.length or 0, self.start), direction)
        return timeline.after_cut_off or timeline.best_mean_policy()

    def expected(self, evaluation: Evaluation, charge: Charge) -> float:
        return self.stages.expected(evaluation.policy, evaluation.usage, charge)

    def listed_grid(self) -> Grid | None:
        return None if self._totals is None else Grid(self.stages.length or 0, None, "nearest")

    def axis(self, grid: Grid) -> Axis:
        if grid not in self._axes:
            if grid.step is not None:
                self._axes[grid] = Lattice(self.stages, grid, self.start)
            elif self._totals is not None:
                self._axes[grid] = Listed(self.stages, self._totals, self.start)
            else:
                raise ModelError("this model has too many totals to list; it is not the one that was solved")
        return self._axes[grid]

    def forget(self, grid: Grid) -> None:
        super().forget(grid)
        self._axes = {key: axis for key, axis in self._axes.items() if key not in (grid, grid.opposite())}

    def thin_on(self, grid: Grid) -> float:
        return self.thin if grid.step is not None and self.untrimmed_work(grid) > TRIMMED_FROM else 0.0

    def _build(self, grid: Grid, direction: int, optimistic: bool) -> Setting:
        if grid.follows_total:
            return AugmentedSetting(self, grid, direction, optimistic)
        if self.scope.horizon is None and grid.stages:  # means by stage, as `formulate` shows them
            return StagedMeans(self.stages, self.start, direction, grid.stages)
        if self.scope.horizon is None:
            return StationaryMeans(self.stages.endless, self.start, direction)
        return StagedMeans(self.stages, self.start, direction, self.scope.horizon)

    def masses(self, policy: Policy, grid: Grid) -> Walk:
        return Walk(self.axis(grid), policy, self.thin_on(grid), (-np.inf, np.inf))

    def walk(self, policy: Policy, grid: Grid, direction: int, recorded: Recorded | None = None) -> Evaluation:
        goal = self.scope.goal_mask(self.mdp) if self.scope.until else None
        thin = self.thin if recorded is not None else self.thin_on(grid)
        return Walk(self.axis(grid), policy, thin, self.kept, recorded).evaluation(goal)


class AugmentedSetting(RunningTotal):
    family: HorizonFamily

    def __init__(self, family: HorizonFamily, grid: Grid, direction: int, optimistic: bool) -> None:
        self.family, self.grid, self.mdp, self.start = family, grid, family.mdp, family.start
        self.axis, self.direction, self.optimistic = family.axis(grid), direction, optimistic
        self.tally, self.rounding, self.timeline = self.axis.tally, self.axis.rounding, Timeline(self.axis, direction)
        self.likely_spread = 0.0 if family.engine else family.total_range() / family.stages.effective_length**0.5
        self._quantiles = QuantileIteration(self.timeline) if family.engine == "quantile" else None

    @property
    def levels(self) -> Levels:  # type: ignore[override]
        return self.axis.levels

    def per_use(self, charge: Charge, weight: float) -> Array:
        return self.timeline.per_use(charge, weight, self.optimistic)

    def opening_policy(self) -> Policy:
        return self.timeline.best_mean_policy()

    def _induct(
        self,
        cost: Cost,
        never: Cost | None,
        span: int,
        spend: float | None,
        met: Callable[[float], object] | None = None,
    ) -> Induction:
        axis, orders = self.axis, self.axis.stages.orders(self.direction)
        if self._quantiles is not None and self._quantiles.handles(cost, never):
            return self._quantiles.induction(cost.payoff.indicators[0], span)
        if isinstance(axis, Listed):
            values, switches = listed_pass(axis, cost, never, orders, (spend or 0.0) / axis.count)
            least = np.array([self.from_start(values)])
            return Induction(
                least, lambda _: values, lambda _: self.timeline.switching_policy(switches), 0.0, spend or 0.0
            )
        assert isinstance(axis, Lattice)
        error = cost.negligible(
            self.family.thin_on(self.grid), float(axis.step), self.grid.rounds and self.family.trims_coarsely
        )
        split = not self.grid.rounds or cost.payoff_with(never).favours(self.direction)
        tolerance = error / (ERRORS_PER_STAGE * (axis.count + 1))
        backward = WindowedPass(axis, cost, never, span=span, tolerance=tolerance, split=split)
        function, found, work = backward.run(orders, tie=None if spend is None else spend / axis.count)
        self.pass_work = max(self.pass_work, work)
        starts = sum(
            self.start[state] * function.at(state, np.arange(span + 1)) for state in np.flatnonzero(self.start).tolist()
        )
        policy = None if found is None else lambda cell: self.timeline.switching_policy(found, cell)
        return Induction(
            np.asarray(starts),
            lambda cell: function.at(np.arange(len(self.start)), cell),
            policy,
            2 * error,
            spend or 0.0,
        )

    def sparing_mean(self, cost: Cost, allowance: float) -> Policy | None:
        found = self._induct(cost, None, 0, allowance).policy if self._quantiles is None else None
        return None if found is None else found(0)

    def _evaluate(self, policy: Policy) -> Evaluation:
        return self.family.walk(policy, self.grid, self.direction)

    def blend(self, evaluation: Evaluation) -> Evaluation:
        """Randomising by stage, state and accumulated reward can always match a mixture."""
        components, plan, cells = evaluation.policy.components, [], 0
        if len(components) == 1:
            return evaluation
        walks = [Walk(self.axis, part, self.family.thin_on(self.grid), self.family.kept) for _, part in components]
        for stage, masses in enumerate(zip(*walks)):
            blender = Blender(components, stage)
            blender.add(masses)
            if (cells := cells + blender.cells) > most_cells(self.grid) or any(each.pooled.any() for each in masses):
                return evaluation
            plan.append(blender.rules())
        return replace(evaluation, policy=self.timeline.policy(plan))

    def lp_entries(self, payoff: Payoff, compact: bool = False) -> float:
        return flow_entries(self.axis, payoff)

    def occupancy(self, payoff: Payoff, never: Cost | None, compact: bool = False) -> FiniteOccupancy:
        return FiniteOccupancy(self.timeline, payoff, never, compact)
