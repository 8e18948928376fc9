"""Steady state with no start given: is the answer the same from every state?"""

from __future__ import annotations

import math
from dataclasses import replace

from varlp._util import clock
from varlp.backends import Method
from varlp.errors import ModelError
from varlp.model.graph import class_leaders
from varlp.problem import Problem
from varlp.search.bracket import Refinement
from varlp.settings.base import Family
from varlp.settings.steady.long_run import SteadyFamily
from varlp.tolerances import ABSOLUTE

MOST_COMPARED = 50


def _may_depend_on_start(family: Family) -> str:
    """The reason, if there is one."""
    if family.start is None and isinstance(family, SteadyFamily) and (count := family.network.components.count) > 1:
        return f"the model has {count} separate sets of states in which a policy can stay for ever"
    return ""


def require_start(family: Family) -> None:
    if cause := _may_depend_on_start(family):
        raise ModelError(f"the answer may depend on the start, since {cause}; pass start= (--start)")


def require_same_from_every_start(family: Family, problem: Problem, method: Method) -> None:
    """A transient state's inner optimum is an average of end components' optima, so those alone are compared."""
    if not (cause := _may_depend_on_start(family)):
        return
    assert isinstance(family, SteadyFamily)
    components, coupled = family.network.components, problem.constraints or problem.then is not None or method.hook
    if coupled or problem.needs.tails or components.count > MOST_COMPARED:
        require_start(family)
    found: list[tuple[object, float]] = []
    for index in class_leaders(components.component):
        state = family.mdp.states[index]
        scope = replace(problem.scope, start={state: 1.0})
        with clock.narrowing(False, False):
            value = Refinement(family.starting(scope), replace(problem, scope=scope), Method("dense")).solve().value
        found.append((state, value))
        if not math.isclose(value, found[0][1], rel_tol=ABSOLUTE, abs_tol=ABSOLUTE / 100):
            raise ModelError(
                f"the answer depends on the start, since {cause}: it is {found[0][1]:.10g} from {found[0][0]!r} "
                f"and {value:.10g} from {state!r}; pass start= (--start)"
            )
