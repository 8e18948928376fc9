"""Explaining infeasibility: a minimal conflicting set, and the nearest bounds that can be met."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from varlp._util import clock
from varlp._util.display import typable
from varlp.errors import InfeasibleError, LimitError, ModelError, SolverError
from varlp.measures import Combination, Mean, Measure
from varlp.problem import Problem
from varlp.search.bracket import Bracket
from varlp.search.optimum import Infeasible
from varlp.tolerances import ROOM_FOR_CUT_OFF


class Conflict:
    """`solve` gives the bracket of a variant of the `problem`, or raises Infeasible."""

    def __init__(self, problem: Problem, solve: Callable[[Problem], Bracket], hooked: bool) -> None:
        self._problem, self._solve, self._hooked = problem, solve, hooked

    def _best(self, measure: Measure, sense: str, names: Iterable[str]) -> float | None:
        """What a policy reaches under the named constraints alone; None if they conflict, nan if that is not proven."""
        kept = {name: self._problem.constraints[name] for name in names}
        try:
            with clock.narrowing(False, False):
                found = self._solve(replace(self._problem, objective=measure, sense=sense, constraints=kept, then=None))
        except Infeasible:
            return None
        except (SolverError, LimitError, ModelError):
            clock.tick()
            return math.nan
        return found.value if found.value == found.limit or found.evidence.policy_grid.rounds else math.nan

    def _minimal(self) -> list[str]:
        conflict = list(self._problem.constraints)
        for name in self._problem.constraints:
            rest = [other for other in conflict if other != name]
            if self._best(0 * self._anything(), self._problem.sense, rest) is None:
                conflict = rest
        return conflict

    def _anything(self) -> Measure:
        """An objective that keeps what the problem's own asks of a policy: until a goal, perhaps that it arrives."""
        return Mean() if self._problem.objective.needs.undefined_at else Combination(())

    def _nearest(self, name: str, conflict: list[str]) -> float | None:
        constraint = self._problem.constraints[name]
        senses = {"<=": ["min"], ">=": ["max"], "==": ["min", "max"]}[constraint.relation]
        for others in (self._problem.constraints, conflict):  # a second conflict may leave only the smaller set to meet
            ends = [
                self._best(constraint.measure, sense, [each for each in others if each != name]) for sense in senses
            ]
            if known := [end for end in ends if end is not None and not math.isnan(end)]:
                return self._with_room(min(known, key=lambda end: abs(end - constraint.bound)), name)
            if any(end is not None for end in ends):  # the others can be met, but their answer is not proven
                break
        return None

    def _with_room(self, end: float, name: str) -> float:
        """A discounted total is cut off, and what the policy does after that costs a mean a little."""
        constraint, scope = self._problem.constraints[name], self._problem.scope
        is_cut_off = self._problem.follows_total and scope.horizon is None and scope.factor < 1
        if not is_cut_off or constraint.measure.follows_total:
            return end
        return end + math.copysign(ROOM_FOR_CUT_OFF * max(abs(end), abs(constraint.bound)), end - constraint.bound)

    def error(self) -> InfeasibleError:
        problem, conflict = self._problem, self._minimal()
        if not conflict:
            return InfeasibleError("no policy meets the hook's constraints; loosen them", ["hook"])
        nearest = {name: end for name in conflict if (end := self._nearest(name, conflict)) is not None}
        bounds = {name: problem.constraints[name].bound for name in nearest}
        advice = [
            f"{name!r} from {bounds[name]:.10g} to {typable(end, end - bounds[name])}" for name, end in nearest.items()
        ]
        listed = " and ".join(name if "=" in name else f"{name!r} ({problem.constraints[name]})" for name in conflict)
        policy = "deterministic policy" if problem.deterministic else "policy"
        together = " together with the hook's constraints" if self._hooked else " together" * (len(conflict) > 1)
        remedy = (
            f"move the bound of {', or of '.join(advice)}, the nearest that can be met" if advice else "loosen a bound"
        )
        return InfeasibleError(f"no {policy} meets {listed}{together}; {remedy}", conflict, nearest)
