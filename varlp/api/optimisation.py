"""maximize and minimize."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import cast

from varlp._util import clock
from varlp._util.progress import Progress
from varlp._util.types import UserInput
from varlp.api import notices
from varlp.api.assurance import Resampling
from varlp.api.options import Constraints, Options, documenting_options
from varlp.api.reach import SOLVED_ON
from varlp.api.workspace import Workspace, pose
from varlp.measures import Measure
from varlp.model import MDP
from varlp.results.solution import Solution


def solve(mdp: MDP, objective: Measure, sense: str, options: Options) -> Solution:
    with clock.running(options.get("time_limit"), options.get("progress")):
        problem, method = pose(mdp, objective, sense, options)
        resampling = None if options.get("confidence") is None else Resampling(mdp, problem, method, options)
        space = Workspace(mdp, method)
        solution = space.solve(problem)
        notices.warn_if_wide(solution, method)
        notices.warn_if_runs_end(space, solution)
        solution = solution if resampling is None else resampling.assuring(solution)
        if not (problem.scope.steady and mdp.transitions.is_dense):  # which would keep a large array alive
            SOLVED_ON[solution] = mdp
        return solution


@documenting_options
def maximize(
    mdp: MDP,
    objective: Measure,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    until: UserInput = None,
    start: UserInput = None,
    terminal_reward: UserInput = None,
    subject_to: Constraints = None,
    then: Measure | None = None,
    deterministic: bool = False,
    gap: float | None = None,
    resolution: float | None = None,
    confidence: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    backend: str = "highs",
    search: str = "improve",
    initial_policy: UserInput = None,
    solver_options: Mapping[str, object] | None = None,
    hook: Callable[[UserInput], UserInput] | None = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Find the policy with the greatest objective, and prove it.

    Parameters
    ----------
    mdp : MDP
    objective : Measure
        Such as `ValueAtRisk(0.1)`, or `0.7 * Mean() + 0.3 * ConditionalValueAtRisk(0.05)`.
    ...

    Returns
    -------
    Solution

    Raises
    ------
    ModelError
        If an argument is wrong, or the optimum is not finite.
    InfeasibleError
        If no policy meets the constraints. It names a conflict, and the nearest bounds that can be met.
    LimitError
        If the problem is too large, or time ran out; then its `solution` is the best certified one so far, if any.
    SolverError
        If a solver is missing, or its answer cannot be proven.

    Examples
    --------
    >>> machine = varlp.examples.maintenance()
    >>> hours = {"hours": varlp.Mean("labour") <= 2}
    >>> varlp.maximize(machine, varlp.ValueAtRisk(0.1), horizon=6, start="good", subject_to=hours).value
    38.0
    """
    return solve(mdp, objective, "max", _options(locals()))


@documenting_options
def minimize(
    mdp: MDP,
    objective: Measure,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    until: UserInput = None,
    start: UserInput = None,
    terminal_reward: UserInput = None,
    subject_to: Constraints = None,
    then: Measure | None = None,
    deterministic: bool = False,
    gap: float | None = None,
    resolution: float | None = None,
    confidence: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    backend: str = "highs",
    search: str = "improve",
    initial_policy: UserInput = None,
    solver_options: Mapping[str, object] | None = None,
    hook: Callable[[UserInput], UserInput] | None = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Solution:
    """Find the policy with the least objective, as for costs, and prove it.

    Parameters
    ----------
    mdp : MDP
    objective : Measure
        Such as `ValueAtRisk(0.95)`, or `ConditionalValueAtRisk(0.95, "upper")`.
    ...

    Returns
    -------
    Solution

    Raises
    ------
    ModelError, InfeasibleError, LimitError, SolverError
        As `maximize` does.

    Examples
    --------
    >>> roads = [("road", "drive", "road", 0.8, 1), ("road", "drive", "home", 0.2, 1)]
    >>> trip = varlp.MDP.from_table(roads, absorbing=True)
    >>> varlp.minimize(trip, varlp.ValueAtRisk(0.95), start="road", until="home").value
    14.0
    """
    return solve(mdp, objective, "min", _options(locals()))


def _options(arguments: dict[str, object]) -> Options:
    return cast(Options, {name: arguments[name] for name in Options.__annotations__})
