"""HiGHS on the whole LP, in post-decision form, from the basis of a policy that dynamic programming found."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Iterator

import numpy as np

from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.dynamic import by_dynamic_programming
from varlp.backends.method_choice import FEW_ROWS
from varlp.backends.whole_lp import build, recovered
from varlp.errors import SolverError
from varlp.lp import highs
from varlp.lp.program import Basis, LinearProgram
from varlp.measures.rows import Rows
from varlp.results.policy import Policy
from varlp.settings.base import Unbounded
from varlp.settings.occupancy import Occupancy
from varlp.tolerances import NEGLIGIBLE_MASS, SOLVER_SLACK

MOST_PIVOTS = 300  # from an optimal basis; one that needs more has beaten HiGHS's precision
PIVOTS_PER_ROW = 100
# Flow rows need no scaling. A long, slowly mixing chain factorises well only if pivots may stay on the diagonal.
FACTORISATIONS: tuple[highs.Options, ...] = ({"simplex_scale_strategy": 0}, {"factor_pivot_threshold": 0.01})
_sessions: weakref.WeakKeyDictionary[Occupancy, highs.Session] = weakref.WeakKeyDictionary()
_constrained_sessions: weakref.WeakKeyDictionary[Occupancy, tuple[Rows, highs.Session]] = weakref.WeakKeyDictionary()


def _basis_of(task: Task, occupancy: Occupancy, policy: Policy) -> Basis:
    basis = occupancy.basis(policy)
    return Basis(basis.columns, np.concatenate((basis.rows, np.ones(len(task.rows.rows), bool))))


def _session(task: Task, program: LinearProgram, most_pivots: int, options: highs.Options) -> highs.Session:
    return highs.Session(program, {"simplex_iteration_limit": most_pivots, **options, **task.method.solver_options})


def _sessions_to_try(task: Task, occupancy: Occupancy, program: LinearProgram) -> Iterator[highs.Session]:
    """The last one that worked, since the flow rows stay from one target to the next; then new ones."""
    if occupancy in _sessions:
        yield _sessions.pop(occupancy)
    yield from (_session(task, program, MOST_PIVOTS, options) for options in FACTORISATIONS)


def unconstrained(task: Task) -> Answer:
    """The basis is optimal if dynamic programming is right. Its numbers, being finer than HiGHS's, are kept."""
    answer, effort = by_dynamic_programming(task, ""), task.effort
    occupancy, program = build(task, compact=True)
    basis, size = (
        _basis_of(task, occupancy, answer.policy),
        max(np.abs(program.cost).max(initial=0.0), abs(answer.bound)),
    )
    slack, seems_better = SOLVER_SLACK * size + answer.estimate - answer.bound, False
    with effort.timing("solver_seconds"), contextlib.suppress(SolverError):
        for session in _sessions_to_try(task, occupancy, program):
            try:
                result = session.solve(program, basis, values=False)
            except SolverError:
                continue
            if result is not None and abs(result.objective - answer.bound) <= slack:
                _sessions[occupancy] = session
                effort.method, effort.iterations = "highs from a crash basis", result.iterations
                return answer
            if seems_better := result is not None and result.objective < answer.bound:
                break
    if seems_better:
        _refuse_if_better(task, occupancy, program, answer, slack)
    effort.method = "dp; the LP is beyond the precision of highs"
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
    """None if HiGHS finds the LP infeasible. Simplex gets a number of pivots, and then interior point takes over."""
    occupancy, program = build(task, compact=True)
    task.effort.method += "highs from a crash basis"
    try:
        rows, session = _constrained_sessions.pop(occupancy, (None, None))
        # The last basis is feasible for any target.
        if session is not None and rows is task.rows and len(rows.rows) > FEW_ROWS:
            with task.effort.timing("solver_seconds"):
                result = session.solve(program)
            _constrained_sessions[occupancy] = rows, session
            return None if result is None else recovered(task, occupancy, result)
        steered = task.cost if task.guess is None else task.rows.lagrangian(task.cost, task.guess)
        found = task.setting.cheapest(steered, task.rows.never)
        assert found is not None
        basis = _basis_of(task, occupancy, found.policy)
        with task.effort.timing("solver_seconds"):
            session = _session(task, program, PIVOTS_PER_ROW * len(task.rows.rows) + MOST_PIVOTS, {})
            result = session.solve(program, basis)
        _constrained_sessions[occupancy] = task.rows, session
    except (SolverError, Unbounded):
        task.effort.method += ", then afresh"
        with task.effort.timing("solver_seconds"):
            result = highs.solve(program, task.method.solver_options)
    return None if result is None else recovered(task, occupancy, result)
