"""The optimum as α, the start state or a constraint's bound varies. All points share one workspace."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np

from varlp._util import clock
from varlp._util.display import data_frame
from varlp._util.types import Frame, UserInput
from varlp.api.evaluation import follow
from varlp.api.notices import warn_if_wide
from varlp.api.options import RESAMPLING, Options, taking_options
from varlp.api.workspace import Workspace, pose
from varlp.errors import InfeasibleError, ModelError, NoFiniteOptimum, SolverError, unknown
from varlp.measures import Measure
from varlp.measures.question import RankedLevels
from varlp.model import MDP
from varlp.problem import Problem
from varlp.search.any_start import require_start
from varlp.search.inner import Inner, rows_of
from varlp.search.optimum import Infeasible
from varlp.search.staircase import quantile_by_state, staircase
from varlp.settings.grids import exact_grid
from varlp.settings.steady.long_run import SteadyFamily
from varlp.tolerances import ABSOLUTE

DEFAULT_ALPHAS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
CURVE_POINTS = 9


@taking_options(*RESAMPLING)
def frontier(
    mdp: MDP,
    objective: Measure,
    sense: str = "max",
    *,
    over: str = "alpha",
    values: Iterable[UserInput] | None = None,
    **options: Unpack[Options],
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
    with clock.running(options.get("time_limit"), options.get("progress")), clock.narrowing(False, False):
        if over == "start" and isinstance(mdp, MDP):
            options["start"] = np.full(mdp.n_states, 1 / mdp.n_states)
        problem, method = pose(mdp, objective, sense, options)
        if over not in ("alpha", "start", *problem.constraints):
            raise unknown("frontier over", over, ("alpha", "start", *problem.constraints))
        tracer, listed = _Tracer(Workspace(mdp, method), problem), None if values is None else list(values)
        try:
            if over == "alpha":
                frame = tracer.over_alpha(listed)
            elif over == "start":
                frame = tracer.over_start(list(mdp.states) if listed is None else listed)
            else:
                frame = tracer.over_bound(over, listed)
        except Infeasible:
            tracer.space.refuse(problem)
        frame.attrs = {"objective": "ValueAtRisk(alpha)" if "alpha_to" in frame else str(objective), "over": over}
        return frame


class _Tracer:
    def __init__(self, space: Workspace, problem: Problem) -> None:
        self.space, self._problem = space, problem

    def _exact_inner(self, every_level: bool = False) -> Inner | None:
        """The inner problems of a VaR objective, where totals are followed exactly and at once."""
        if not self._problem.objective.is_quantile:
            return None
        problem = (
            replace(self._problem, objective=self._problem.objective.at_level(0.0)) if every_level else self._problem
        )
        prepared, method = self.space.prepare(problem), self.space.method
        if (grid := exact_grid(prepared.family, method.resolution)) is None:
            return None
        setting = prepared.family.setting(grid, prepared.posed.direction(prepared.family.mdp))
        if setting.is_relaxation:
            return None
        return Inner(setting, rows_of(setting, prepared.posed), method, problem.deterministic, restate=prepared.restate)

    def _points(self, column: str, values: list[UserInput], varied: Callable[[UserInput], Problem]) -> Frame:
        rows, widest = [], None
        for value in values:
            try:
                found = self.space.solve(varied(value), explained=False)
                rows.append((value, found.value, *found.bounds))
                widest = found if widest is None or found.gap > widest.gap else widest
            except InfeasibleError:
                rows.append((value, math.nan, math.nan, math.nan))
            except NoFiniteOptimum as error:
                end = error.side * self._problem.sign * math.inf
                rows.append((value, end, end, end))
        if widest is not None:
            warn_if_wide(widest, self.space.method)
        return data_frame(rows, columns=[column, "value", "low", "high"])

    def over_alpha(self, values: list[UserInput] | None) -> Frame:
        problem = self._problem
        if not problem.objective.needs.alphas:
            raise ModelError(f"{problem.objective} has no alpha; vary the start or a constraint's bound")
        if (
            values is not None
            or problem.scope.kind == "goal"
            and problem.constraints
            or (inner := self._exact_inner(True)) is None
        ):

            def at_level(alpha: float) -> Problem:
                return replace(problem, objective=problem.objective.at_level(alpha))

            return self._points("alpha", list(DEFAULT_ALPHAS) if values is None else values, at_level)
        require_start(self.space.prepare(problem).family)
        levels, heights = staircase(inner, problem.sign)
        heights = np.maximum.accumulate(np.where(heights > 1 - ABSOLUTE, 1.0, heights))
        rises = np.diff(heights, prepend=0.0) > ABSOLUTE * heights
        return data_frame(
            {"alpha_from": np.append(0.0, heights[rises][:-1]), "alpha_to": heights[rises], "value": levels[rises]}
        )

    def over_start(self, starts: list[UserInput]) -> Frame:
        problem, family = self._problem, self.space.prepare(self._problem).family
        indices, alpha = (
            self.space.mdp.state_indices(starts, "start state"),
            next(iter(problem.objective.needs.alphas), 0.0),
        )
        inner = None if problem.constraints or problem.scope.kind == "goal" else self._exact_inner()
        if inner is not None and inner.by_dp and (inner.setting.exact_support or 0 < alpha < 1):
            found = quantile_by_state(inner.setting, alpha, problem.sign)[indices]
            return data_frame({"start": starts, "value": found, "low": found, "high": found})
        # In steady state, states of one end component have the same optimum.
        alike = family.network.node[indices] if isinstance(family, SteadyFamily) else indices
        _, first, group = np.unique(alike, return_index=True, return_inverse=True)

        def from_state(state: UserInput) -> Problem:
            return replace(problem, scope=replace(problem.scope, start={state: 1.0}))

        frame = self._points("start", [starts[i] for i in first], from_state)
        return frame.iloc[group].reset_index(drop=True).assign(start=starts)

    def _with_bound(self, name: str, bound: float) -> Problem:
        constraint = self._problem.constraints[name]
        return replace(
            self._problem,
            constraints=self._problem.constraints | {name: constraint.measure.compared(constraint.relation, bound)},
        )

    def _tightest(self, name: str, instead: UserInput = None) -> float:
        """The tightest bound that can be met under the other constraints, and any that stands `instead`."""
        constraint = self._problem.constraints[name]
        others = {key: each for key, each in self._problem.constraints.items() if key != name} | (
            {} if instead is None else {name: instead}
        )
        sense = "min" if constraint.relation == "<=" else "max"
        return self.space.search(
            replace(self._problem, objective=constraint.measure, sense=sense, constraints=others, then=None)
        ).value

    def over_bound(self, name: str, values: list[UserInput] | None) -> Frame:
        problem, constraint = self._problem, self._problem.constraints[name]
        if values is None and constraint.relation == "==":
            raise ModelError("an equality has no tightest bound; list the bounds in values= (--values)")
        if values is None and constraint.measure.is_linear and (inner := self._exact_inner()) is not None:
            return self._steps(name, RankedLevels(inner.setting.levels, problem.objective.alpha, problem.sign))  # type: ignore[attr-defined]
        if values is None:
            tightest, others = (
                self._tightest(name),
                {key: each for key, each in problem.constraints.items() if key != name},
            )
            free = self.space.solve(replace(problem, constraints=others))
            loosest = follow(self.space.mdp, problem.scope, free, [constraint.measure]).range_of(constraint.measure)[
                constraint.sign > 0
            ]
            values = np.unique(np.linspace(loosest, tightest, CURVE_POINTS)).tolist()
        return self._points("bound", values, lambda bound: self._with_bound(name, bound))

    def _steps(self, name: str, ranks: RankedLevels) -> Frame:
        """The optimum at a bound, then the tightest bound that allows the next better level, and so on."""
        problem, steps = self._problem, list[tuple[float, float]]()
        if ranks.alpha == (1 if problem.sign > 0 else 0):
            raise ModelError(
                "at this alpha a vanishing probability moves the value, so steps have no ends; "
                "list the bounds in values= (--values)"
            )
        require_start(self.space.prepare(problem).family)
        bound = self._tightest(name)
        while True:
            steps.append((bound, self.space.solve(replace(self._with_bound(name, bound), then=None)).value))
            if (rank := ranks.rank(steps[-1][1]) + 1) == ranks.size:
                break
            try:
                bound = self._tightest(
                    name, problem.objective.compared(">=" if problem.sign > 0 else "<=", ranks.value(rank))
                )
            except Infeasible:
                break
            if len(steps) > 1 and steps[-1][1] == steps[-2][1]:
                raise SolverError(
                    f"the step near the bound {bound:.10g} is narrower than the solver's precision; "
                    "list bounds in values="
                )
        return data_frame(steps, columns=["bound", "value"])
