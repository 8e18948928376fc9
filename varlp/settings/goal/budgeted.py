"""The setting of a total until a goal, and the family that builds it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array
from varlp.errors import ModelError
from varlp.measures import ValueAtRisk
from varlp.measures.costs import FAR, Cost
from varlp.measures.payoff import Indicator, Payoff
from varlp.measures.pricing import Charge
from varlp.measures.question import Question
from varlp.model.graph import end_components
from varlp.model.levels import Multiples, grid_step
from varlp.problem import Problem
from varlp.results.certificate import Grid
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules, Tally
from varlp.settings.base import Setting, TotalFamily, stationary_per_use
from varlp.settings.evaluated import Evaluation
from varlp.settings.forward.blending import Blender, most_cells
from varlp.settings.forward.masses import Recorded
from varlp.settings.goal.arrivals import Arrivals
from varlp.settings.goal.budget_lp import BudgetOccupancy
from varlp.settings.goal.budget_pass import BUDGET_WORK, BudgetPass, Window
from varlp.settings.goal.budget_sweep import Layout
from varlp.settings.goal.trip import Trip, never_arrives
from varlp.settings.horizon.stages import rounding_errors
from varlp.settings.running_total import Induction, RunningTotal
from varlp.settings.transient import StationaryMeans, Transient

FIRST_MARGIN = 8  # in the largest rewards, where cycles have both signs


class GoalFamily(TotalFamily):
    @cached_property
    def trip(self) -> Trip:
        return Trip(self.mdp, self.scope.goal_mask(self.mdp))

    def lattice_step(self, quantity: str | None = None, terminal: Array | None = None) -> Fraction | None:
        return grid_step(
            self.mdp.reward_levels[0] if quantity is None else np.unique(self.mdp.outcome_values(quantity))
        )

    def reward_range(self) -> float:
        """A typical reward: a coarser step would round most of them to nothing."""
        sizes = np.abs(self.trip.hop.reward)
        return float(np.median(sizes[sizes > 0][:: 1 + len(sizes) // 1000])) if sizes.any() else 1.0

    def total_range(self) -> float:
        steps = self.trip.fewest_steps[(self.start > 0) & ~self.trip.dead]
        return 4 * self.reward_range() * float(steps.max(initial=1.0))

    def grid(self, step: Fraction, rounding: str) -> Grid:
        largest = float(np.abs(self.mdp.reward_levels[0]).max())
        return Grid(0, step, rounding, FIRST_MARGIN * math.ceil(largest / step))

    def widened(self, grid: Grid) -> Grid | None:
        relaxed = any(setting.is_relaxation for key, setting in self._settings.items() if key[0] == grid)
        return replace(grid, margin=2 * grid.margin) if relaxed else None

    def best_mean_policy(self, direction: int) -> StationaryPolicy:
        return StationaryPolicy.of_pairs(self.mdp, self.trip.ranked(direction)[0][self.mdp.first_pair[:-1]])

    def steps(self, grid: Grid) -> float:
        return 2.0

    def untrimmed_work(self, grid: Grid) -> float:
        return super().untrimmed_work(grid) + BUDGET_WORK * self.total_range() / float(grid.step or math.inf)

    def _build(self, grid: Grid, direction: int, optimistic: bool) -> Setting:
        if grid.follows_total:
            return BudgetSetting(self, grid, direction, optimistic)
        return StationaryMeans(self.trip.runs, self.start, direction, self.trip.dead)

    def masses(self, policy: Policy, grid: Grid) -> Arrivals:
        return Arrivals(self.trip, self.start, policy, Tally(grid.step, grid.rounding), self.thin)

    def walk(self, policy: Policy, grid: Grid, direction: int, recorded: Recorded | None = None) -> Evaluation:
        tally = Tally(grid.step, grid.rounding)
        return Arrivals(self.trip, self.start, policy, tally, self.thin, recorded).evaluation(direction)

    def check_answerable(self, problem: Problem) -> None:
        trip, direction = self.trip, problem.direction(self.mdp)
        quantile = (
            Question.at(problem.objective.alpha, problem.sign, 0.0)
            if isinstance(problem.objective, ValueAtRisk)
            else None
        )

        def decided_by(failing: float) -> bool:
            """Whether the objective is at its worst when the runs that fail are."""
            if quantile is None:
                return failing > 0
            return not quantile.met(failing if quantile.event.weight > 0 else failing - 1)

        if trip.dead.any():
            failing = float(self.start @ np.where(trip.sure, 0.0, np.maximum(trip.safest[1], np.finfo(float).tiny)))
            if failing > 0 and problem.needs_arrival(self.mdp, with_then=True):
                raise never_arrives(1 - failing, "a mean or a CVaR is infinite")
            if quantile is not None and decided_by(failing):
                raise never_arrives(1 - failing, f"{problem.objective} is infinite")
        if quantile is not None and not problem.constraints and (cycles := trip.paying_cycles(direction)):
            component = end_components(self.mdp, trip.live[self.mdp.pair_state])[0]
            paying = np.isin(component, component[np.concatenate(cycles)])
            ends = np.where(paying, trip.safest[1], 1.0)
            failing = float(
                self.start @ Transient(self.mdp, trip.live & ~paying).solve(np.zeros(self.mdp.n_pairs), ends)[1]
            )
            if not decided_by(failing):
                raise trip.unbounded(np.concatenate(cycles))

    def unbounded(self, states: Array) -> ModelError:
        return self.trip.unbounded(states)


class BudgetSetting(RunningTotal):
    """The totals have no end on one side, or on both, so the levels reach FAR. The worst stands for never arriving."""

    family: GoalFamily

    def __init__(self, family: GoalFamily, grid: Grid, direction: int, optimistic: bool) -> None:
        self.family, self.grid, self.mdp, self.start, self.trip = family, grid, family.mdp, family.start, family.trip
        self.direction, self.optimistic, self.tally = direction, optimistic, Tally(grid.step, grid.rounding)
        assert grid.step is not None
        reward = self.trip.hop.reward
        steps = self.tally.steps(reward)
        if grid.rounds and rounding_errors(reward, self.tally.value(steps)).any():
            self.rounding = (0.0, math.inf) if grid.rounding == "down" else (-math.inf, 0.0)
        self.layout = layout = Layout.of(self.trip, steps, direction)
        self.is_relaxation, self.exact_support = not layout.monotone, layout.monotone
        least = int(layout.height[(self.start > 0) & ~self.trip.dead].min(initial=FAR // 4))
        self.anchor = self.tally.value(float(layout.sign * least))
        if not layout.monotone:
            self.levels = Multiples(grid.step, -FAR, FAR)
        else:
            least -= layout.sign == direction
            self.levels = Multiples(grid.step, *((least, FAR) if layout.sign > 0 else (-FAR, -least)))

    @property
    def magnitude(self) -> float:
        return abs(self.anchor or 0.0) + self.family.total_range()

    def per_use(self, charge: Charge, weight: float) -> Array:
        return stationary_per_use(self.mdp, charge, weight) * self.trip.live[self.mdp.pair_state]

    def finishing(self) -> Indicator | None:
        return Indicator.unfinished(self.direction) if self.trip.dead.any() else None

    def _policy(self, rules: Rules) -> HistoryPolicy:
        return HistoryPolicy.of_stages(self.mdp, [], self.tally, rules)

    def opening_policy(self) -> Policy:
        return self._policy(self.family.best_mean_policy(self.direction).rules)

    def finite_or_infinite(self, level: float) -> float:
        return level if abs(level) < float(self.grid.step or 1) * FAR / 2 else math.copysign(math.inf, level)

    def search_reach(self, alpha: float) -> float:
        """A finite worst or best case visits no state twice, but for free cycles."""
        if self.is_relaxation:
            return 4 * self.grid.margin
        return (
            math.inf
            if 0 < alpha < 1
            else float((len(self.layout.states) + 1) * self.layout.shift.max(initial=1) + np.ptp(self.layout.height))
        )

    def _window(self, payoff: Payoff, span: int = 0) -> Window:
        return Window(
            self.layout,
            self.tally,
            np.where(self.trip.dead & ~self.trip.dead[self.start > 0].all(), 0, self.start),
            payoff,
            span,
            self.grid.margin,
        )

    def _may_spend(self, cost: Cost) -> float:
        return 0.0

    def _induct(
        self,
        cost: Cost,
        never: Cost | None,
        span: int,
        spend: float | None,
        met: Callable[[float], object] | None = None,
    ) -> Induction:
        window = self._window(cost.payoff_with(never), span)
        run = BudgetPass(self.trip, window, cost, never, self.direction, self.family.thin)
        found = run.run(self.start, span, met)
        self.pass_work = max(self.pass_work, run.work)
        return Induction(found, None, lambda cell: self._policy(run.rules(cell)))

    def _evaluate(self, policy: Policy) -> Evaluation:
        return self.family.walk(policy, self.grid, self.direction)

    def blend(self, evaluation: Evaluation) -> Evaluation:
        components = evaluation.policy.components
        if len(components) == 1:
            return evaluation
        walks = [Arrivals(self.trip, self.start, part, self.tally, self.family.thin) for _, part in components]
        blender = Blender(components, 0)
        for masses in itertools.zip_longest(*walks):
            blender.add(masses, self.trip.live)
            if blender.cells > most_cells(self.grid):
                return evaluation
        return replace(evaluation, policy=self._policy(blender.rules()))

    def lp_entries(self, payoff: Payoff, compact: bool = False) -> float:
        window = self._window(payoff)
        size = (window.top - window.bottom + 2.0) * (len(self.layout.target) + len(self.layout.pairs))
        return size if self.layout.monotone and len(self.layout.states) else math.inf

    def occupancy(self, payoff: Payoff, never: Cost | None, compact: bool = False) -> BudgetOccupancy:
        fallback = self.opening_policy() if never is None else getattr(self.cheapest(Cost(), never), "policy", None)
        assert isinstance(fallback, HistoryPolicy)
        window = self._window(Cost(payoff=payoff).payoff_with(never))
        return BudgetOccupancy(self.mdp, window, self.start, never, self.direction, fallback, compact)
