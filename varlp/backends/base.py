"""What a backend is given, and what it must say about itself."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from varlp._util.arrays import Array
from varlp.backends.answer import Answer, Effort
from varlp.lp import highs
from varlp.lp.residuals import Residuals
from varlp.measures.costs import Cost
from varlp.measures.rows import Rows
from varlp.problem import Problem
from varlp.settings.base import Engine, Setting
from varlp.settings.evaluated import Evaluation
from varlp.settings.occupancy import Occupancy


class WarmStart:
    """What backends remember of the earlier inner problems on one setting. It affects speed only."""

    def __init__(self) -> None:
        self.policies: list[Evaluation] = []  # columns for decomposition to start from
        self.decomposition_stalled = False
        # HiGHS with a basis, for as long as the setting keeps the LP's flow rows; and the further rows in it.
        self.sessions = weakref.WeakKeyDictionary[Occupancy, highs.Session]()
        self.constrained_sessions = weakref.WeakKeyDictionary[Occupancy, tuple[Rows, highs.Session]]()


@dataclass
class SolverLog:
    """How the LP solver itself did on the whole LPs of a solve: its worst residuals, and how often it was rescued."""

    residuals: Residuals = Residuals()
    rescued: int = 0
    count: int = 0  # of the LPs

    def record(self, residuals: Residuals | None, rescued: bool) -> None:
        """`residuals` is None if it gave no solution."""
        if residuals is not None:
            self.residuals = self.residuals.worst_with(residuals)
        self.rescued += rescued
        self.count += 1


@dataclass(frozen=True)
class Task:
    """One inner problem: the least `cost` under the `rows`, with every CVaR's threshold fixed."""

    setting: Setting
    rows: Rows
    cost: Cost
    warm_start: WarmStart
    solver_options: Mapping[str, object]
    log: SolverLog | None = None  # kept for a study
    scale: float = 0.0  # the size of the costs that matter; 0 if unknown
    met: Callable[[float], object] | None = None  # the test that the cost will be put to
    thorough: bool = True  # if not, a long solve may stop once that test's outcome is plain
    gap: float = 0.0  # relative; a solve may stop this close to the optimum
    guess: Array | None = None  # multipliers that are thought to be nearly optimal
    effort: Effort = field(default_factory=Effort)

    def is_settled(self, value: float, bound: float) -> bool:
        """Whether a solve may stop with the optimum anywhere from `bound` to `value`."""
        return not self.thorough and self.met is not None and self.met(value) == self.met(bound)

    def record(self, residuals: Residuals | None, rescued: bool) -> None:
        """Every verdict on a solver goes through here, to the trace and to a study's log."""
        if rescued:
            self.effort.method += " (rescued)"
        if self.log is not None:
            self.log.record(residuals, rescued)


@dataclass(frozen=True)
class Backend(ABC):
    """A way to solve inner problems. `name` is as the user wrote it."""

    name: str

    takes_binaries: ClassVar[bool] = False  # whether deterministic=True may hand its constraints to the HiGHS MILP
    sweeps: ClassVar[bool] = False  # whether dynamic programming may look ahead, to find the targets worth asking about
    always_whole: ClassVar[bool] = False  # whether every inner problem is posed as one LP, whatever its size
    engine: ClassVar[Engine] = Engine.BACKWARD_INDUCTION

    @abstractmethod
    def solve(self, task: Task) -> Answer:
        """A policy and a proven bound, or a proof that the rows cannot be met."""

    def check_suits(self, problem: Problem) -> None:
        """Refuse a problem that it cannot solve, or if its solver is missing."""
        return

    @property
    def modules(self) -> tuple[str, ...]:
        """The libraries that it loads besides highspy. A study does not time that."""
        return ()
