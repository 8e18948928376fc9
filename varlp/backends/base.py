"""What a backend is, the register of them, and the user's choice of method."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from varlp._util.arrays import Array
from varlp._util.types import UserInput
from varlp.backends.answer import Answer, Effort
from varlp.errors import ModelError, unknown
from varlp.measures import Probability, ValueAtRisk
from varlp.measures.costs import Cost
from varlp.measures.rows import Rows
from varlp.problem import Problem
from varlp.settings.base import Setting

SEARCHES = ("improve", "bisect", "enumerate")
_REGISTERED: dict[str, Backend] = {}


@dataclass(frozen=True)
class Task:
    """One inner problem: the least `cost` under the `rows`, with every CVaR's threshold fixed.

    `scale` is the size of values that matter, and `met` the test that they will be put to. Unless `thorough`, a long
    solve may stop once that test's outcome is plain. It may also stop within a relative `gap`. `guess` holds
    multipliers that are thought to be nearly optimal.
    """

    setting: Setting
    rows: Rows
    cost: Cost
    method: Method
    scale: float = 0.0
    met: Callable[[float], object] | None = None
    thorough: bool = True
    gap: float = 0.0
    guess: Array | None = None
    effort: Effort = field(default_factory=Effort)


@dataclass(frozen=True)
class Backend(ABC):
    name: str
    takes_rows: bool = True  # constraints and then=
    takes_hook: bool = False
    takes_binaries: bool = False  # deterministic=True under constraints
    takes_solver_name: bool = False  # as in "cvxpy:SCS"
    only_quantiles_of_totals: bool = False
    sweeps: bool = False  # whether dynamic programming may look ahead, to find the targets worth asking about
    always_whole: bool = False  # whether every inner problem is posed as one LP, whatever its size
    engine: str = ""  # see `settings.base.Family`
    module: str = "highspy"  # the library that it loads

    @abstractmethod
    def solve(self, task: Task) -> Answer: ...

    def check_installed(self, solver: str) -> None:
        return


def register(backend: Backend, *other_names: str) -> None:
    _REGISTERED.update(dict.fromkeys((backend.name, *other_names), backend))


def backend_names() -> list[str]:
    return [f"{name}:<SOLVER>" if each.takes_solver_name else name for name, each in _REGISTERED.items()]


@dataclass(frozen=True)
class Method:
    """How to go about a problem. `name` is the backend's, as the user wrote it."""

    name: str = "highs"
    search: str = "improve"
    initial_policy: UserInput = None
    resolution: float | None = None
    solver_options: Mapping[str, object] = field(default_factory=dict)
    hook: Callable[[UserInput], UserInput] | None = None
    gap: float | None = None

    def __post_init__(self) -> None:
        if self.hook is not None and not (callable(self.hook) and self.backend.takes_hook):
            raise ModelError(
                "a hook is a function that adds to a CVXPY or PuLP model; "
                "pass backend='cvxpy' or backend='pulp' with it"
            )
        if self.backend and self.search not in SEARCHES:
            raise unknown("search", self.search, SEARCHES)
        check_precision(self.resolution, self.gap)

    @cached_property
    def backend(self) -> Backend:
        library = _REGISTERED.get(str(self.name).partition(":")[0])
        found = library if library is not None and library.takes_solver_name else _REGISTERED.get(str(self.name))
        if found is None:
            raise unknown("backend", self.name, backend_names())
        return found

    @property
    def solver(self) -> str:
        return self.name.partition(":")[2]

    def check_suits(self, problem: Problem) -> None:
        backend, coupled = self.backend, problem.constraints or problem.then is not None
        if coupled and not backend.takes_rows:
            raise ModelError(
                f"backend {self.name!r} solves no LP, and constraints and then= need one; use backend='highs'"
            )
        (_, objective), *others = problem.objective.terms()
        a_quantile = isinstance(objective, ValueAtRisk | Probability) and not others
        if backend.only_quantiles_of_totals and not (a_quantile and problem.scope.kind == "horizon"):
            raise ModelError(
                f"backend {self.name!r} is for ValueAtRisk or Probability of a total over time; "
                "give a horizon, or use backend='highs'"
            )
        if self.resolution is not None and problem.scope.steady:
            raise ModelError(
                "steady state is exact for any rewards and takes no resolution; leave it out, or give a horizon"
            )
        if problem.deterministic and (self.hook is not None or (coupled and not backend.takes_binaries)):
            raise ModelError("deterministic=True uses the HiGHS MILP solver; leave out backend= and hook=")
        backend.check_installed(self.solver)


def check_precision(resolution: UserInput, gap: UserInput) -> None:
    if resolution is not None and not (isinstance(resolution, numbers.Real) and 1e-100 < float(resolution) < 1e100):
        raise ModelError(f"resolution is {resolution!r}; give a positive step in units of reward, such as 0.01")
    if gap is not None and (isinstance(gap, bool) or not (isinstance(gap, numbers.Real) and 0 <= float(gap) < 1e100)):
        raise ModelError(f"gap is {gap!r}; give the bracket's relative width, such as 0.002 for 0.2%")
    if gap is not None and resolution is not None:
        raise ModelError("gap and resolution both say how finely to round; give one of them")
