"""One solve on an exact setting, or two on rounded ones; and the refinement from coarse grids to fine.

Rounding rewards against the policy gives a value that it is sure to reach. Rounding them in its favour gives a limit
that no policy passes.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from varlp._util import clock
from varlp.backends import Method
from varlp.errors import LimitError, ModelError, SolverError
from varlp.lp.decomposition import NearlyInfeasible
from varlp.measures import Measure, Probability
from varlp.measures.costs import Cost
from varlp.measures.expectations import PerUse
from varlp.problem import Problem
from varlp.results.certificate import Evidence, Grid
from varlp.results.trace import Step
from varlp.results.user_policy import as_policy
from varlp.search.inner import Hints, Inner, rows_of
from varlp.search.objectives import Search, break_ties
from varlp.search.optimum import Infeasible, Optimum
from varlp.settings.base import Family, TotalFamily, Unbounded
from varlp.settings.evaluating import Evaluator, bulk_of, spread_of
from varlp.settings.grids import DEFAULT_GAP, Attempt, GridChooser
from varlp.tolerances import ROOM_FOR_CUT_OFF

# About how many passes a solve takes, with its check.
FREE_PASSES, TAIL_PASSES, ROUGH_PASSES, EXACT_PASSES, WHOLE_LP_PASSES = 4, 14, 24, 100, 100_000
ROUGH_FROM = 1e7  # operations of a pass from which a constrained problem on rounded rewards is solved roughly
MOST_UNDECIDED = 3  # grids, after which their steps are not alone to blame
INNER_GAP = 0.1  # the share of the wanted gap that a rough inner problem may use


@dataclass(frozen=True)
class Bracket:
    """`last` holds the policy and its prices. `spread` is what widths are measured against, besides the value."""

    value: float
    limit: float
    inner: Inner
    last: Optimum
    target: float | None
    evidence: Evidence
    spread: float = 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        return min(self.value, self.limit), max(self.value, self.limit)

    @property
    def gap(self) -> float:
        width, size = abs(self.limit - self.value), max(abs(self.value), self.spread)
        return width / size if size else math.inf if width else 0.0


class Undecided(Exception):
    """The constraints hold with rewards rounded one way, but not the other."""


class Refinement:
    """`on_bracket` is shown each answer that is going to be improved."""

    def __init__(
        self,
        family: Family,
        problem: Problem,
        method: Method,
        trace: list[Step] | None = None,
        restate: Callable[[Measure], Measure] = lambda measure: measure,
        on_bracket: Callable[[Bracket], object] = lambda bracket: None,
    ) -> None:
        self._family, self._problem, self._method, self._restate = family, problem, method, restate
        self._trace, self._on_bracket = [] if trace is None else trace, on_bracket
        self._direction, self._hints = problem.direction(family.mdp), Hints()
        self._previous: Bracket | None = None
        self._spread: float | None = None

    def solve(self) -> Bracket:
        """Raises Infeasible if no policy meets the constraints."""
        family, problem = self._family, self._problem
        try:
            family.check_answerable(problem)
            found = (
                self._refined(family) if isinstance(family, TotalFamily) and problem.follows_total else self._on(Grid())
            )
            return found if problem.then is None else self._with_ties_broken(found)
        except Unbounded as cycle:
            raise family.unbounded(cycle.states) from None

    def _passes(self) -> tuple[float, float]:
        """On a rounded grid, and on an exact one."""
        problem = self._problem
        if self._method.backend.always_whole:
            return WHOLE_LP_PASSES, WHOLE_LP_PASSES
        tails = TAIL_PASSES / FREE_PASSES if problem.needs.tails else 1
        if problem.constraints:
            return tails * ROUGH_PASSES, tails * EXACT_PASSES
        return tails * FREE_PASSES, tails * (FREE_PASSES if problem.then is None else ROUGH_PASSES)

    def _refined(self, family: TotalFamily) -> Bracket:
        method, passes = self._method, self._passes()
        chooser = GridChooser(
            family, "down" if self._direction > 0 else "up", passes[0], method.resolution, method.gap, passes[1]
        )
        grid = chooser.first() if method.hook is None else chooser.named() or chooser.exact()
        if grid is None or (grid.rounds and method.hook is not None):
            raise ModelError(
                "a hook needs exact totals, since rounding cannot be made safe for its rows; "
                "put the rewards on a grid and give a horizon"
            )
        undecided = 0
        while True:
            try:
                found = self._on(grid)
            except Undecided:
                found, undecided = None, undecided + 1
                if later := self._cut_off_later(family, grid, undecided):
                    grid = later
                    continue
            if found is not None and self._is_stuck(found):
                if not family.trims_coarsely and method.resolution is None:
                    break
                if family.trims_coarsely:
                    family.trims_coarsely = False
                    family.forget(grid)
                    continue
            if found is not None and (self._previous is None or found.gap <= self._previous.gap or method.resolution):
                self._previous = found
            work = passes[0] * family.setting(grid, self._direction).pass_work
            finer = chooser.next(Attempt(grid, math.inf if found is None else found.gap, work))
            if finer is None:
                break
            if found is not None and found is self._previous:
                self._on_bracket(found)
            family.forget(grid)
            grid = finer
        if self._previous is None:
            raise LimitError(
                f"at a resolution of {float(grid.step or 0):g} no policy is proven to meet the constraints, nor are "
                "they proven infeasible, so a bound is very close to its limit; loosen it, or use a finer resolution"
            )
        return self._previous

    def _cut_off_later(self, family: TotalFamily, grid: Grid, undecided: int) -> Grid | None:
        """After the cut-off a policy seeks the best mean reward, which can break a tight limit on another mean."""
        on_totals = [each.measure.follows_total for each in self._problem.constraints.values()]
        is_cut_off = grid.stages and self._problem.scope.horizon is None
        if grid.step is None or not is_cut_off or all(on_totals) or (any(on_totals) and undecided < MOST_UNDECIDED):
            return None
        if family.postpone_cut_off():
            return family.grid(grid.step, grid.rounding)
        if any(on_totals):
            return None
        raise LimitError(
            "a limit on a discounted mean is within rounding error of the best that any policy reaches, so none is "
            f"proven to meet it; loosen it by {ROOM_FOR_CUT_OFF:g} of its size"
        )

    def _is_stuck(self, found: Bracket) -> bool:
        """Whether a much finer step left the bracket as wide, and wider than the rounding explains."""
        before, rounding = self._previous, found.inner.setting.rounding
        if before is None or not self._problem.objective.is_quantile:
            return False
        steps = [float(each.evidence.policy_grid.step or 0) for each in (found, before)]
        width = abs(found.limit - found.value)
        return 4 * steps[0] <= steps[1] and width > max(
            0.7 * abs(before.limit - before.value), 4 * (rounding[1] - rounding[0])
        )

    def _inner(self, grid: Grid, optimistic: bool) -> Inner:
        family, problem, method = self._family, self._problem, self._method
        setting = family.setting(grid, self._direction, optimistic)
        inner = Inner(
            setting, rows_of(setting, problem), method, problem.deterministic, 0.0, self._hints, self._restate
        )
        if grid.rounds and isinstance(family, TotalFamily) and not method.backend.always_whole:
            inner.threshold_gap = INNER_GAP * (method.gap or DEFAULT_GAP)
            plain = not inner.coupled and method.initial_policy is None
            if plain or family.untrimmed_work(grid) > ROUGH_FROM:
                inner.gap = inner.threshold_gap
        return inner

    def _on(self, grid: Grid) -> Bracket:
        problem, sign, inner = self._problem, self._problem.sign, self._inner(grid, False)
        if grid.rounds:
            self._outline()
        search = self._search(inner, grid)
        try:
            with clock.narrowing(sign > 0 or not grid.rounds, sign < 0 or not grid.rounds):
                limiting = found = problem.objective.apply(search)
                clock.current().narrow(*(found.value, sign * math.inf)[::sign])
        except (Infeasible, NearlyInfeasible):
            if not grid.rounds:
                raise
            self._check_feasible(grid.opposite())
            raise Undecided from None
        if grid.rounds:
            limiting = self._limit(grid.opposite(), search, found)
        limit, cost = limiting.limit, problem.objective.optimal_cost(inner.setting, sign, found.value)
        if sign * (limit - found.value) <= (
            0 if found.target is not None and not cost.tails else cost.gap_allowed(found.value)
        ):
            limit = found.value
        if limit != found.value and grid.follows_total:
            self._outline()
        evidence = Evidence(grid, grid.opposite(), limiting.proofs)
        return Bracket(float(found.value), float(limit), inner, found, found.target, evidence, self._spread or 0.0)

    def _search(self, inner: Inner, grid: Grid) -> Search:
        """The last bracket shows where to look: the optimum lies inside, and rounding moves it by less than before."""
        given, before = self._method.initial_policy, self._previous
        search = Search(
            inner, self._problem.sign, self._trace, None if given is None else as_policy(self._family.mdp, given)
        )
        if before is not None and math.isfinite(before.limit) and grid.step and before.evidence.policy_grid.step:
            (low, high), shrink = before.bounds, float(grid.step / before.evidence.policy_grid.step) * grid.rounds
            search.focus = (low - shrink * (high - low), high + shrink * (high - low))
            search.expected = (low + high) / 2 - self._problem.sign * shrink * (high - low) / 2
            if isinstance(self._family, TotalFamily) and not self._problem.objective.needs.tails:
                self._keep(*search.focus)
        return search

    def _limit(self, grid: Grid, search: Search, found: Optimum) -> Optimum:
        sign, inner = self._problem.sign, self._inner(grid, True)
        width = min(inner.setting.rounding[1] - inner.setting.rounding[0], abs(found.value) + (self._spread or 0.0))
        focus = tuple(sorted((found.value, found.value + sign * 2 * width)))
        steps: list[Step] = self._trace[-1:]
        with clock.narrowing(sign < 0, sign > 0):
            limiting = self._problem.objective.apply(Search(inner, sign, steps, None, focus, None, found))  # type: ignore[arg-type]
            clock.current().narrow(limiting.limit, limiting.limit)
        self._trace.extend(replace(step, value=found.value) for step in steps[1:])
        return limiting

    def _check_feasible(self, grid: Grid) -> None:
        with contextlib.suppress(NearlyInfeasible):
            if not self._inner(grid, True).solve(Cost()).feasible:
                raise Infeasible

    def _outline(self) -> None:
        """The spread of X under the best-mean policy, and the bulk of totals outside which far tails may be pooled."""
        family, problem = self._family, self._problem
        if self._spread is not None or not isinstance(family, TotalFamily):
            return
        evaluator = Evaluator(family, self._direction)
        law = evaluator.outline(family.best_mean_policy(self._direction))
        in_units_of_x = any(
            term.trend(family.mdp) and not isinstance(term, Probability) for _, term in problem.objective.terms()
        )
        self._spread = spread_of(law) if in_units_of_x else 0.0 if isinstance(problem.objective, PerUse) else 1.0
        family.kept = bulk_of(
            law, family.thin, float(np.diff(law.values[np.isfinite(law.values)]).min(initial=spread_of(law)))
        )
        marks = problem.needs.knots
        self._keep(*marks, *(each.bound for each in problem.constraints.values() if each.measure.trend(family.mdp) > 0))

    def _keep(self, *values: float) -> None:
        low, high = self._family.kept
        self._family.kept = min([low, *values]), max([high, *values])

    def _with_ties_broken(self, found: Bracket) -> Bracket:
        self._on_bracket(found)
        inner, grid = found.inner, found.evidence.policy_grid
        if inner.threshold_gap and isinstance(self._family, TotalFamily):
            rough = self._family.untrimmed_work(grid) > ROUGH_FROM
            inner = replace(inner, gap=inner.threshold_gap * rough)
        try:
            with clock.narrowing(False, False):
                last = break_ties(inner, self._problem, found.last, self._trace)
        except Infeasible:
            if inner.setting.finishing() is None:
                raise SolverError("the optimal policy was lost to rounding error; leave then= out") from None
            raise ModelError(
                f"every policy with the optimal value {found.value:.10g} may never arrive at the goal, so "
                f"then={self._problem.then} is infinite for all of them; leave it out"
            ) from None
        except Unbounded as cycle:
            raise ModelError(
                f"then={self._problem.then} goes in the objective's direction, and a minus sign would reverse that. "
                f"As it is, {self._family.unbounded(cycle.states)}"
            ) from None
        gap = max(0.0, self._problem.sign * (last.limit - last.value))
        return replace(found, last=last, evidence=replace(found.evidence, then_proof=last.proofs[0], then_gap=gap))
