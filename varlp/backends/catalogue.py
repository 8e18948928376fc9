"""The backends."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from varlp.backends import crash_basis
from varlp.backends.answer import Answer
from varlp.backends.base import Backend, Task, register
from varlp.backends.decomposed import by_decomposition
from varlp.backends.dynamic import by_dynamic_programming
from varlp.backends.method_choice import LP_UP_TO, entries_of, patience
from varlp.backends.whole_lp import build, is_decided, is_precise, recovered
from varlp.errors import LimitError, SolverError
from varlp.lp import highs, solvers
from varlp.lp.decomposition import Stalled


def _refined(task: Task, answer: Answer | None, options: Mapping[str, object]) -> Answer:
    """A whole LP's answer if it is precise; otherwise decomposition's, which proves infeasibility too."""
    if answer is not None and is_precise(task, answer):
        return answer
    task.effort.method += " found it infeasible; " if answer is None else ", refined by "
    try:
        return by_decomposition(task if answer is None else replace(task, guess=answer.proof.multipliers), options)
    except Stalled as cause:
        raise SolverError(f"the LP's solution cannot be proven, since {cause}; give a horizon or a discount") from None


@dataclass(frozen=True)
class DynamicProgramming(Backend):
    def solve(self, task: Task) -> Answer:
        return by_dynamic_programming(task, self.engine or "dp")


@dataclass(frozen=True)
class Decomposing(Backend):
    def solve(self, task: Task) -> Answer:
        try:
            return by_decomposition(task, task.method.solver_options)
        except Stalled as cause:
            raise SolverError(f"decomposition stalled, since {cause}; use backend='highs:whole'") from None


@dataclass(frozen=True)
class WholeFromBasis(Backend):
    def solve(self, task: Task) -> Answer:
        if not task.rows.rows:
            return crash_basis.unconstrained(task)
        try:
            answer = crash_basis.constrained(task)
        except SolverError as error:
            if isinstance(error, highs.Endless):  # raises Unbounded, with the cycle, if dynamic programming agrees
                task.setting.cheapest(task.cost, task.rows.never)
            task.effort.method = "highs failed on the whole LP; "
            return DECOMPOSING.solve(task)
        return _refined(task, answer, task.method.solver_options)


@dataclass(frozen=True)
class Automatic(Backend):
    """The whole LP where that is quick, and otherwise decomposition, for as long as the whole LP would take."""

    def solve(self, task: Task) -> Answer:
        if not task.rows.rows:
            return WHOLE.solve(task) if entries_of(task) <= LP_UP_TO and not task.gap else by_dynamic_programming(task)
        rounds = patience(task)
        if rounds and not task.setting.decomposition_stalled:
            try:
                return by_decomposition(task, task.method.solver_options, rounds)
            except Stalled as cause:
                if entries_of(task) == math.inf:
                    raise LimitError(f"decomposition stalled, since {cause}; give a horizon or a discount") from None
                task.setting.decomposition_stalled, task.effort.method = True, "decomposition stalled; "
        return WHOLE.solve(task)


@dataclass(frozen=True)
class Library(Backend):
    """The whole LP through a solver's own interface. Unless it is `unaided`, a rough solution is refined."""

    unaided: bool = False

    def check_installed(self, solver: str) -> None:
        solvers.check_installed(self.name, solver)

    def solve(self, task: Task) -> Answer:
        method, effort = task.method, task.effort
        occupancy, program = build(task, compact=False)
        with effort.timing("solver_seconds"):
            effort.method, result = method.name, solvers.solve(program, method.name, method.solver_options)
        answer = None if result is None else recovered(task, occupancy, result)
        if not self.unaided:
            return _refined(task, answer, {})
        if answer is None and not (answer := _refined(task, None, {})).feasible:
            return answer
        if result is None or task.rows.broken(answer.evaluation) or not is_decided(task, answer):
            raise SolverError(
                "a probability that decides this problem is below HiGHS's precision (about 1e-9), so its solution "
                "proves nothing; use backend='highs' or 'dense', which keep small probabilities"
            )
        return answer


WHOLE = WholeFromBasis("highs:whole", takes_binaries=True, sweeps=True, always_whole=True)
DECOMPOSING = Decomposing("highs:decomposition", takes_binaries=True, sweeps=True)
register(Automatic("highs", takes_binaries=True, sweeps=True))
register(WHOLE)
register(DECOMPOSING)
register(Library("highs-plain", takes_binaries=True, always_whole=True, unaided=True))
register(DynamicProgramming("dense", takes_rows=False, sweeps=True), "dp")
register(
    DynamicProgramming("quantile", takes_rows=False, only_quantiles_of_totals=True, sweeps=True, engine="quantile")
)
register(Library("scipy", always_whole=True, module="scipy.optimize"))
register(Library("cvxpy", takes_hook=True, takes_solver_name=True, always_whole=True, module="cvxpy"))
register(Library("pulp", takes_hook=True, takes_solver_name=True, always_whole=True, module="pulp"))
