"""The user's choices of how to go about a problem. None of them changes the optimum."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from varlp._util.types import UserInput
from varlp.backends.base import Backend, SolverLog
from varlp.backends.catalogue import DEFAULT, Modelling
from varlp.errors import ModelError, unknown
from varlp.problem import Problem
from varlp.settings.precision import Precision

SEARCHES = ("improve", "bisect", "enumerate")


@dataclass(frozen=True)
class Method:
    """The fields are the keywords of `maximize`, checked; but for the `log`, which a study passes to be filled in."""

    backend: Backend = DEFAULT
    precision: Precision = Precision()
    search: str = "improve"
    initial_policy: UserInput = None
    solver_options: Mapping[str, object] = field(default_factory=dict)
    hook: Callable[[UserInput], UserInput] | None = None
    log: SolverLog | None = None

    def __post_init__(self) -> None:
        if self.hook is not None and not (callable(self.hook) and isinstance(self.backend, Modelling)):
            raise ModelError(
                "a hook is a function that adds to a CVXPY or PuLP model; "
                "pass backend='cvxpy' or backend='pulp' with it"
            )
        if self.search not in SEARCHES:
            raise unknown("search", self.search, SEARCHES)

    def for_side_problems(self) -> Method:
        """For variants of the user's problem, to which the user's search and first policy do not apply."""
        return replace(self, search="improve", initial_policy=None)

    def check_suits(self, problem: Problem) -> None:
        if self.precision.resolution is not None and problem.scope.steady:
            raise ModelError(
                "steady state is exact for any rewards and takes no resolution; leave it out, or give a horizon"
            )
        self.backend.check_suits(problem)
        lacks_binaries = problem.is_coupled and not self.backend.takes_binaries
        if problem.deterministic and (self.hook is not None or lacks_binaries):
            raise ModelError("deterministic=True uses the HiGHS MILP solver; leave out backend= and hook=")
