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
    """`solve` gives the bracket of a variant of the `problem`, or raises Infeasible.

    `needs_arrival` says whether the objective alone rules out policies that may never arrive at a goal.
    """

    def __init__(
        self, problem: Problem, solve: Callable[[Problem], Bracket], *, has_hook: bool, needs_arrival: bool
    ) -> None:
        self._problem = problem
        self._solve = solve
        self._has_hook = has_hook
        self._no_objective = 0 * Mean() if needs_arrival else Combination(())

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
        return found.value if found.value == found.limit or found.grid.rounds else math.nan

    def _minimal(self) -> list[str]:
        """Drop each constraint in turn, if the others still conflict."""
        conflict = list(self._problem.constraints)
        for name in self._problem.constraints:
            rest = [other for other in conflict if other != name]
            if self._best(self._no_objective, self._problem.sense, rest) is None:
                conflict = rest
        return conflict

    def _nearest(self, name: str, conflict: list[str]) -> float | None:
        """The closest bound that a constraint can have with the others as they are; None if that is not known."""
        constraint = self._problem.constraints[name]
        senses = {"<=": ["min"], ">=": ["max"], "==": ["min", "max"]}[constraint.relation]
        for names in (self._problem.constraints, conflict):  # a second conflict may leave only the smaller set to meet
            others = [each for each in names if each != name]
            ends = [self._best(constraint.measure, sense, others) for sense in senses]
            if known := [end for end in ends if end is not None and not math.isnan(end)]:
                return self._with_room(min(known, key=lambda end: abs(end - constraint.bound)), name)
            if any(end is not None for end in ends):  # the others can be met, but their answer is not proven
                break
        return None

    def _with_room(self, end: float, name: str) -> float:
        """A discounted total is cut off, and what the policy does after that costs a mean a little."""
        constraint = self._problem.constraints[name]
        scope = self._problem.scope
        is_cut_off = self._problem.follows_total and scope.horizon is None and scope.factor < 1
        if not is_cut_off or constraint.measure.follows_total:
            return end
        return end + math.copysign(ROOM_FOR_CUT_OFF * max(abs(end), abs(constraint.bound)), end - constraint.bound)

    def error(self) -> InfeasibleError:
        conflict = self._minimal()
        if not conflict:
            return InfeasibleError("no policy meets the hook's constraints; loosen them", ["hook"])
        nearest = {name: end for name in conflict if (end := self._nearest(name, conflict)) is not None}
        return InfeasibleError(f"{self._cause(conflict)}; {self._remedy(nearest)}", conflict, nearest)

    def _cause(self, conflict: list[str]) -> str:
        problem = self._problem
        listed = " and ".join(name if "=" in name else f"{name!r} ({problem.constraints[name]})" for name in conflict)
        text = f"no {'deterministic policy' if problem.deterministic else 'policy'} meets {listed}"
        if self._has_hook:
            return f"{text} together with the hook's constraints"
        return f"{text} together" if len(conflict) > 1 else text

    def _remedy(self, nearest: dict[str, float]) -> str:
        if not nearest:
            return "loosen a bound"
        moves = []
        for name, end in nearest.items():
            bound = self._problem.constraints[name].bound
            moves.append(f"{name!r} from {bound:.10g} to {typable(end, end - bound)}")
        return f"move the bound of {', or of '.join(moves)}, the nearest that can be met"
