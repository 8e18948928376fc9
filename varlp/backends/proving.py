"""From an LP solver's solution to a proven answer, with an honest record of whose work that was.

A solution whose residuals are small may still need *polishing*: a probability near α, or a bound that must hold to the
last digits, is beyond any solver's tolerances. That is no fault of the solver's. But if its solution is inaccurate, or
it calls a feasible LP infeasible, it is *rescued*: the answer is right, and owes that to dynamic programming.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.decomposed import by_decomposition
from varlp.backends.method_choice import FEW_ROWS
from varlp.backends.whole_lp import WholeLP, recovered
from varlp.errors import SolverError
from varlp.lp.decomposition import Stalled
from varlp.lp.program import Result
from varlp.lp.residuals import misses_a_bound, residuals_of, typical_cost
from varlp.tolerances import FLOW_RESIDUAL, OPTIMALITY, SOLVER_SLACK


def proven(task: Task, lp: WholeLP, result: Result | None, master_options: Mapping[str, object]) -> Answer:
    """The solver's own answer if that is precise, and otherwise decomposition's. `result` is None for "infeasible"."""
    if result is None:
        task.effort.method += " found it infeasible; "
        answer = _solved_again(task, master_options)
        task.record(None, rescued=answer.feasible)
        return answer

    residuals = residuals_of(lp.program, result)
    task.effort.iterations += result.iterations
    if residuals.primal <= FLOW_RESIDUAL:  # otherwise no policy has these flows
        answer = recovered(task, lp, result)
        if _is_precise(task, answer):
            task.record(residuals, rescued=not residuals.are_small)
            return answer
        if residuals.are_small:
            task = replace(task, guess=answer.proof.multipliers)

    task.effort.method += ", refined by "
    if result.duals is None:  # only the optimum itself can tell whether the solver found it
        task = replace(task, thorough=True)
    answer = _solved_again(task, master_options)
    is_accurate = residuals.are_small and _is_borne_out(lp, result, answer)
    task.record(residuals, rescued=not is_accurate)
    return answer


def proven_unaided(task: Task, lp: WholeLP, result: Result | None) -> Answer:
    """The solver's own answer, or an error. Only a claim of infeasibility gets its proof from decomposition."""
    if result is None:
        answer = proven(task, lp, None, {})
        is_usable = not answer.feasible
    else:
        residuals = residuals_of(lp.program, result)
        task.effort.iterations += result.iterations
        answer = recovered(task, lp, result)
        task.record(residuals, rescued=not residuals.are_small)
        is_usable = not task.rows.broken(answer.evaluation) and _is_decided(task, answer)
    if not is_usable:
        raise SolverError(
            "a probability that decides this problem is below HiGHS's precision (about 1e-9), so its solution "
            "proves nothing; use backend='highs' or 'dense', which keep small probabilities"
        )
    return answer


def _solved_again(task: Task, master_options: Mapping[str, object]) -> Answer:
    try:
        return by_decomposition(task, master_options)
    except Stalled as cause:
        raise SolverError(f"the LP's solution cannot be proven, since {cause}; give a horizon or a discount") from None


def _is_borne_out(lp: WholeLP, result: Result, optimum: Answer) -> bool:
    """Whether the solver's objective lies in the proven bracket, up to a solver's tolerance.

    It may lie below only where the optimum hangs on the last digits of a constraint's bound, as with a probability at
    α. A bound of 1e-10 that is missed by 1e-8 leaves a small residual too, but has simply been ignored.
    """
    slack = SOLVER_SLACK * max(abs(result.objective), typical_cost(lp.program))
    if result.objective < optimum.bound - slack:
        return not misses_a_bound(lp.program, result.x, first_row=len(lp.occupancy.rhs))
    return result.objective <= optimum.value + slack


def _is_decided(task: Task, answer: Answer) -> bool:
    """Whether the policy passes the task's test, or the bound shows that none does."""
    return task.met is None or bool(task.met(answer.value)) or not task.met(answer.bound)


def _is_precise(task: Task, answer: Answer) -> bool:
    """Whether a recovered answer needs no polishing."""
    if len(task.rows.rows) <= FEW_ROWS:
        meets_rows = task.rows.met_cleanly(answer.evaluation)
    else:
        meets_rows = not task.rows.broken(answer.evaluation)
    allowed = task.cost.gap_allowed(answer.value) + OPTIMALITY * task.scale
    return meets_rows and _is_decided(task, answer) and answer.value - answer.bound <= allowed
