"""An inner problem with a user's own rows. They are not ours to check, so the solver's optimum is taken as the
bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.whole_lp import build, pricer, recovered
from varlp.errors import SolverError
from varlp.lp import solvers
from varlp.measures import Measure
from varlp.measures.rows import Proof
from varlp.tolerances import SOLVER_SLACK


def with_hook(task: Task, restate: Callable[[Measure], Measure]) -> Answer:
    method, effort, cost = task.method, task.effort, task.cost
    assert method.hook is not None
    occupancy, program = build(task, compact=False)
    with effort.timing("build_seconds"):
        model = solvers.LIVE_MODELS[method.backend.name](
            program, pricer(task.setting, occupancy, program.shape[1], restate)
        )
        added = method.hook(model)
        model.add([] if added is None or added is model.problem else added)
    with effort.timing("solver_seconds"):
        effort.method, result = method.name, model.solve(method.solver, method.solver_options)
    if result is None:
        return Answer(cost, math.inf, replace(task.rows.no_proof(), claimed=math.inf), effort)
    answer = recovered(task, occupancy, result)
    slack = SOLVER_SLACK * max(cost.largest_coefficient, abs(answer.value))
    rough = not result.accurate or abs(answer.value - result.objective) > slack
    if rough or task.rows.broken(answer.evaluation, SOLVER_SLACK):
        raise SolverError(
            f"the solution from {method.name} is too rough to give a policy; "
            "tighten its solver_options, or try another solver"
        )
    return replace(answer, bound=answer.value, proof=Proof(answer.proof.multipliers, claimed=answer.value))
