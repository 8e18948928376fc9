"""HiGHS on the whole LP, in post-decision form, from the basis of a policy that dynamic programming found."""

from __future__ import annotations

import contextlib
import weakref

import numpy as np

from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.dynamic import by_dynamic_programming
from varlp.backends.method_choice import FEW_ROWS
from varlp.backends.whole_lp import build, recovered
from varlp.errors import SolverError
from varlp.lp import highs
from varlp.lp.program import Basis, LinearProgram, Result
from varlp.measures.rows import Rows
from varlp.results.policy import Policy
from varlp.settings.base import Unbounded
from varlp.settings.occupancy import Occupancy
from varlp.tolerances import NEGLIGIBLE_MASS, SOLVER_SLACK

MOST_PIVOTS = 300  # from an optimal basis; one that needs more has beaten HiGHS's precision
PIVOTS_PER_ROW = 100
_sessions: weakref.WeakKeyDictionary[Occupancy, highs.Session] = weakref.WeakKeyDictionary()
_constrained_sessions: weakref.WeakKeyDictionary[Occupancy, tuple[Rows, highs.Session]] = weakref.WeakKeyDictionary()


def _from_basis(
    task: Task, occupancy: Occupancy, program: LinearProgram, policy: Policy, most_pivots: int
) -> Result | None:
    basis = occupancy.basis(policy)
    basis = Basis(basis.columns, np.concatenate((basis.rows, np.ones(len(task.rows.rows), bool))))
    options = {"simplex_iteration_limit": most_pivots, **task.method.solver_options}
    with task.effort.timing("solver_seconds"):
        if task.rows.rows:
            session = highs.Session(program, options)
            result = session.solve(program, basis)
            _constrained_sessions[occupancy] = task.rows, session
            return result
        session = _sessions.pop(occupancy) if occupancy in _sessions else highs.Session(program, options)
        result = session.solve(program, basis, values=False)
        _sessions[occupancy] = session  # unless it failed: the flow rows stay from one target to the next
        return result


def unconstrained(task: Task) -> Answer:
    """The basis is optimal if dynamic programming is right. Its numbers, being finer than HiGHS's, are kept."""
    answer, effort, result = by_dynamic_programming(task, ""), task.effort, None
    occupancy, program = build(task, compact=True)
    with contextlib.suppress(SolverError):
        result = _from_basis(task, occupancy, program, answer.policy, MOST_PIVOTS)
    slack = (
        SOLVER_SLACK * max(np.abs(program.cost).max(initial=0.0), abs(answer.bound)) + answer.estimate - answer.bound
    )
    if result is not None and result.objective < answer.bound - slack:
        _refuse_if_better(task, occupancy, program, answer, slack)
    if result is None or abs(result.objective - answer.bound) > slack:
        effort.method = "dp; the LP is beyond the precision of highs"
    else:
        effort.method, effort.iterations = "highs from a crash basis", result.iterations
    return answer


def _refuse_if_better(task: Task, occupancy: Occupancy, program: LinearProgram, answer: Answer, slack: float) -> None:
    """HiGHS drops very rare moves, and may then find flows that no policy has. If one has them, the fault is ours."""
    result = highs.solve(program, task.method.solver_options)
    found = np.inf if result is None else task.setting.evaluate(occupancy.policy(result.x)).expect(task.cost)
    converged = NEGLIGIBLE_MASS * task.cost.largest_coefficient  # an iteration from above stops this near 0
    if found < answer.bound - slack / 2 - converged:
        raise SolverError(
            f"HiGHS found a policy of cost {found:.10g}, "
            f"better than dynamic programming's bound of {answer.bound:.10g}, "
            "so one of them is at fault; please report this, and meanwhile use backend='highs-plain'"
        )


def constrained(task: Task) -> Answer | None:
    """None if HiGHS finds the LP infeasible. The simplex method is given a number of pivots, and then interior
    point."""
    occupancy, program = build(task, compact=True)
    task.effort.method += "highs from a crash basis"
    try:
        rows, session = _constrained_sessions.pop(occupancy, (None, None))
        if (
            session is not None and rows is task.rows and len(rows.rows) > FEW_ROWS
        ):  # its basis is feasible for any target
            with task.effort.timing("solver_seconds"):
                result = session.solve(program)
            _constrained_sessions[occupancy] = rows, session
            return None if result is None else recovered(task, occupancy, result)
        steered = task.cost if task.guess is None else task.rows.lagrangian(task.cost, task.guess)
        found = task.setting.cheapest(steered, task.rows.never)
        assert found is not None
        result = _from_basis(task, occupancy, program, found.policy, PIVOTS_PER_ROW * len(task.rows.rows) + MOST_PIVOTS)
    except (SolverError, Unbounded):
        task.effort.method += ", then afresh"
        with task.effort.timing("solver_seconds"):
            result = highs.solve(program, task.method.solver_options)
    return None if result is None else recovered(task, occupancy, result)
