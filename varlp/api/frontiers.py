"""The optimum as α, the start state or a constraint's bound varies. All points share one workspace."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array
from varlp._util.display import data_frame
from varlp._util.types import Frame, UserInput
from varlp.api.following import FollowedPolicy
from varlp.api.notices import warn_if_wide
from varlp.api.options import Keywords, Options, taking_options
from varlp.api.workspace import Workspace
from varlp.errors import ModelError, NoFiniteOptimum, SolverError, unknown
from varlp.measures import Constraint, Measure, ValueAtRisk
from varlp.measures.question import RankedLevels
from varlp.model import MDP
from varlp.problem import Kind, Problem
from varlp.search.any_start import require_start
from varlp.search.inner import Inner
from varlp.search.optimum import Infeasible
from varlp.search.staircase import quantile_by_state, staircase
from varlp.settings.grids import exact_grid
from varlp.settings.steady.long_run import SteadyFamily
from varlp.tolerances import ABSOLUTE

DEFAULT_ALPHAS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
CURVE_POINTS = 9


@taking_options()
def frontier(
    mdp: MDP,
    objective: Measure,
    sense: str = "max",
    *,
    over: str = "alpha",
    values: Iterable[UserInput] | None = None,
    **keywords: Unpack[Keywords],
) -> Frame:
    """Trace the optimum against α, the start state, or a constraint's bound.

    Parameters
    ----------
    mdp : MDP
    objective : Measure
    sense : {"max", "min"}, default "max"
    over : str, default "alpha"
        "alpha", "start", or the name of a constraint.
    values : list, optional
        The points to solve. Without them an exact VaR gives its steps. Otherwise α takes seven levels, the start every
        state, and a bound nine points from where it begins to bind to the tightest that can be met.
    ...

    Returns
    -------
    DataFrame
        For each point its `value` and the bounds `low` and `high`, which are nan where it is infeasible. Steps have the
        `value` for α in (`alpha_from`, `alpha_to`], or from each `bound` up to the next.

    Raises
    ------
    ModelError, InfeasibleError, LimitError, SolverError
        As `maximize` does.

    Examples
    --------
    >>> machine, floor = varlp.examples.maintenance(), {"floor": varlp.ConditionalValueAtRisk(0.2) >= 0}
    >>> curve = varlp.frontier(machine, varlp.Mean(), over="floor", values=[-3, 0, 2], subject_to=floor)
    >>> curve["value"].round(3).tolist()
    [6.571, 6.0, nan]
    """
    options = Options(**keywords)
    if over == "start" and isinstance(mdp, MDP):
        options = replace(options, start=np.full(mdp.n_states, 1 / mdp.n_states))
    with clock.running(options.time_limit, options.progress), clock.narrowing(False, False):
        problem, method = options.pose(mdp, objective, sense)
        if over not in ("alpha", "start", *problem.constraints):
            raise unknown("frontier over", over, ("alpha", "start", *problem.constraints))
        space = Workspace(mdp, method)
        try:
            frame = _Tracer(space, problem).over(over, None if values is None else list(values))
        except Infeasible:
            raise space.infeasibility(problem) from None
    frame.attrs = {"objective": "ValueAtRisk(alpha)" if "alpha_to" in frame else str(objective), "over": over}
    return frame


class _Tracer:
    """Solves variants of one problem. Each `over...` method takes the user's points, or None."""

    def __init__(self, space: Workspace, problem: Problem) -> None:
        self._space = space
        self._problem = problem
        self._quantile = problem.objective if isinstance(problem.objective, ValueAtRisk) else None

    def over(self, what: str, values: list[UserInput] | None) -> Frame:
        if what == "alpha":
            return self._over_alpha(values)
        if what == "start":
            return self._over_start(list(self._space.mdp.states) if values is None else values)
        return self._over_bound(what, values)

    def _exact_inner(self, problem: Problem) -> Inner | None:
        """The inner problems of a VaR objective, if totals are followed exactly and at once."""
        if self._quantile is None:
            return None
        posed = self._space.prepare(problem).posed
        grid = exact_grid(posed.family, posed.method.precision)
        if grid is None:
            return None
        inner = posed.inner(grid)
        return None if inner.setting.is_relaxation else inner

    def _require_start(self) -> None:
        require_start(self._space.prepare(self._problem).posed.family)

    def _points(self, column: str, values: list[UserInput], varied: Callable[[UserInput], Problem]) -> Frame:
        """A certified solve for each value."""
        rows = []
        widest = None
        for value in values:
            try:
                found = self._space.solve_if_feasible(varied(value)).solution
            except Infeasible:
                rows.append((value, math.nan, math.nan, math.nan))
            except NoFiniteOptimum as error:
                end = error.side * self._problem.sign * math.inf
                rows.append((value, end, end, end))
            else:
                rows.append((value, found.value, *found.bounds))
                if widest is None or found.gap > widest.gap:
                    widest = found
        if widest is not None:
            warn_if_wide(widest, self._space.method.precision)
        return data_frame(rows, columns=[column, "value", "low", "high"])

    def _at_level(self, alpha: float) -> Problem:
        return replace(self._problem, objective=self._problem.objective.at_level(alpha))

    def _over_alpha(self, values: list[UserInput] | None) -> Frame:
        problem = self._problem
        if not problem.objective.needs.alphas:
            raise ModelError(f"{problem.objective} has no alpha; vary the start or a constraint's bound")
        if values is not None:
            return self._points("alpha", values, self._at_level)
        has_endless_levels_to_solve = problem.scope.kind is Kind.GOAL and bool(problem.constraints)
        inner = None
        if self._quantile is not None and not has_endless_levels_to_solve:
            inner = self._exact_inner(self._at_level(0.0))  # at which no tail is too thin to matter
        if inner is None:
            return self._points("alpha", list(DEFAULT_ALPHAS), self._at_level)
        self._require_start()
        levels, heights = staircase(inner, problem.sign)
        heights = np.maximum.accumulate(np.where(heights > 1 - ABSOLUTE, 1.0, heights))
        rises = np.diff(heights, prepend=0.0) > ABSOLUTE * heights
        return data_frame(
            {"alpha_from": np.append(0.0, heights[rises][:-1]), "alpha_to": heights[rises], "value": levels[rises]}
        )

    def _over_start(self, starts: list[UserInput]) -> Frame:
        problem = self._problem
        family = self._space.prepare(problem).posed.family
        indices = self._space.mdp.state_indices(starts, "start state")
        by_state = self._from_every_state_at_once()
        if by_state is not None:
            found = by_state[indices]
            return data_frame({"start": starts, "value": found, "low": found, "high": found})
        # In steady state, states of one end component have the same optimum.
        alike = family.network.node[indices] if isinstance(family, SteadyFamily) else indices
        _, first, group = np.unique(alike, return_index=True, return_inverse=True)

        def from_state(state: UserInput) -> Problem:
            return replace(problem, scope=replace(problem.scope, start={state: 1.0}))

        frame = self._points("start", [starts[i] for i in first], from_state)
        return frame.iloc[group].reset_index(drop=True).assign(start=starts)

    def _from_every_state_at_once(self) -> Array | None:
        """The best VaR by state, where dynamic programming alone gives that exactly."""
        problem = self._problem
        if self._quantile is None or problem.constraints or problem.scope.kind is Kind.GOAL:
            return None
        inner = self._exact_inner(problem)
        alpha = self._quantile.alpha
        if inner is None or not inner.by_dp or not (inner.setting.exact_support or 0 < alpha < 1):
            return None
        return quantile_by_state(inner.setting, alpha, problem.sign)

    def _replacing(self, name: str, constraint: Constraint | None) -> Problem:
        """The problem with another constraint under a name, or with none."""
        constraints = dict(self._problem.constraints)
        if constraint is None:
            del constraints[name]
        else:
            constraints[name] = constraint
        return replace(self._problem, constraints=constraints)

    def _with_bound(self, name: str, bound: float) -> Problem:
        constraint = self._problem.constraints[name]
        return self._replacing(name, constraint.measure.compared(constraint.relation, bound))

    def _tightest(self, name: str, instead: Constraint | None = None) -> float:
        """The tightest bound that can be met under the other constraints, and any that stands `instead`."""
        constraint = self._problem.constraints[name]
        sense = "min" if constraint.relation == "<=" else "max"
        problem = replace(self._replacing(name, instead), objective=constraint.measure, sense=sense, then=None)
        return self._space.search(problem).value

    def _loosest(self, name: str) -> float:
        """The bound from which a constraint binds: its measure under the best policy without it."""
        constraint = self._problem.constraints[name]
        free = self._space.solve(self._replacing(name, None)).solution
        followed = FollowedPolicy(self._space.mdp, self._problem.scope, free, measures=[constraint.measure])
        low, high = followed.range_of(constraint.measure)
        return high if constraint.sign > 0 else low

    def _over_bound(self, name: str, values: list[UserInput] | None) -> Frame:
        constraint = self._problem.constraints[name]
        if values is None:
            if constraint.relation == "==":
                raise ModelError("an equality has no tightest bound; list the bounds in values= (--values)")
            inner = self._exact_inner(self._problem) if constraint.measure.is_linear else None
            if inner is not None and self._quantile is not None:
                return self._steps(name, RankedLevels(inner.setting.levels, self._quantile.alpha, self._problem.sign))
            tightest = self._tightest(name)
            values = np.unique(np.linspace(self._loosest(name), tightest, CURVE_POINTS)).tolist()
        return self._points("bound", values, lambda bound: self._with_bound(name, bound))

    def _steps(self, name: str, ranks: RankedLevels) -> Frame:
        """The optimum at a bound, then the tightest bound that allows the next better level, and so on."""
        if ranks.alpha == (1 if ranks.sign > 0 else 0):
            raise ModelError(
                "at this alpha a vanishing probability moves the value, so steps have no ends; "
                "list the bounds in values= (--values)"
            )
        self._require_start()
        steps: list[tuple[float, float]] = []
        bound: float | None = self._tightest(name)
        while bound is not None:
            value = self._space.solve(replace(self._with_bound(name, bound), then=None)).solution.value
            is_no_better = bool(steps) and value == steps[-1][1]
            steps.append((bound, value))
            bound = self._tightest_for_rank(name, ranks, ranks.rank(value) + 1)
            if bound is not None and is_no_better:
                raise SolverError(
                    f"the step near the bound {bound:.10g} is narrower than the solver's precision; "
                    "list bounds in values="
                )
        return data_frame(steps, columns=["bound", "value"])

    def _tightest_for_rank(self, name: str, ranks: RankedLevels, rank: int) -> float | None:
        """The tightest bound with which the VaR can reach a rank; None if none will do."""
        if rank == ranks.size:
            return None
        reaching = self._problem.objective.compared(">=" if ranks.sign > 0 else "<=", ranks.value(rank))
        try:
            return self._tightest(name, reaching)
        except Infeasible:
            return None
