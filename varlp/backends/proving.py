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
from varlp.lp.residuals import Residuals, cost_unit, residuals_of
from varlp.tolerances import FLOW_RESIDUAL, OPTIMALITY, SOLVER_SLACK


def proven(task: Task, lp: WholeLP, result: Result | None, master_options: Mapping[str, object]) -> Answer:
    """The solver's own answer if that is precise, and otherwise decomposition's. `result` is None for "infeasible"."""
    if result is None:
        task.effort.method += " found it infeasible; "
        answer = _solved_again(task, master_options)
        _record(task, None, rescued=answer.feasible)
        return answer

    residuals = residuals_of(lp.program, result)
    task.effort.iterations += result.iterations
    if residuals.primal <= FLOW_RESIDUAL:  # otherwise no policy has these flows
        answer = recovered(task, lp, result)
        if _is_precise(task, answer):
            _record(task, residuals, rescued=not residuals.are_small)
            return answer
        if residuals.are_small:
            task = replace(task, guess=answer.proof.multipliers)

    task.effort.method += ", refined by "
    if result.duals is None:  # only the optimum itself can tell whether the solver found it
        answer = _solved_again(replace(task, thorough=True), master_options)
        is_accurate = residuals.are_small and _attains(lp, result, answer)
    else:
        answer = _solved_again(task, master_options)
        is_accurate = residuals.are_small
    _record(task, residuals, rescued=not is_accurate)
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
        _record(task, residuals, rescued=not residuals.are_small)
        is_usable = not task.rows.broken(answer.evaluation) and _is_decided(task, answer)
    if not is_usable:
        raise SolverError(
            "a probability that decides this problem is below HiGHS's precision (about 1e-9), so its solution "
            "proves nothing; use backend='highs' or 'dense', which keep small probabilities"
        )
    return answer


def _record(task: Task, residuals: Residuals | None, rescued: bool) -> None:
    task.record(residuals, rescued)
    if rescued:
        task.effort.method += " (rescued)"


def _solved_again(task: Task, master_options: Mapping[str, object]) -> Answer:
    try:
        return by_decomposition(task, master_options)
    except Stalled as cause:
        raise SolverError(f"the LP's solution cannot be proven, since {cause}; give a horizon or a discount") from None


def _attains(lp: WholeLP, result: Result, optimum: Answer) -> bool:
    """Whether a feasible solution is as good as the proven optimum, up to a solver's tolerance."""
    slack = SOLVER_SLACK * max(abs(result.objective), cost_unit(lp.program))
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
