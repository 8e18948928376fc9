"""Choosing the adapter for a solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from varlp.errors import unknown
from varlp.lp import highs, via_cvxpy, via_linprog, via_pulp
from varlp.lp.live import LiveModel
from varlp.lp.program import LinearProgram, Result, solved_without_columns
from varlp.lp.via_linprog import Solver

LIVE_MODELS: dict[str, Callable[..., LiveModel]] = {"cvxpy": via_cvxpy.CvxpyModel, "pulp": via_pulp.PulpModel}


def check_installed(library: str, solver: str) -> None:
    """For one of the LIVE_MODELS."""
    (via_cvxpy if library == "cvxpy" else via_pulp).check_installed(solver)


def solve(program: LinearProgram, solver: str | Solver, options: Mapping[str, object]) -> Result | None:
    """The optimum, or None if the program is infeasible."""
    if not program.shape[1]:
        return solved_without_columns(program)
    if isinstance(solver, Solver):
        return via_linprog.solve_with(solver, program, options)
    library, _, engine = str(solver).partition(":")
    if library in LIVE_MODELS:
        return LIVE_MODELS[library](program).solve(engine, options)
    if solver == "scipy":
        return via_linprog.solve_with_scipy(program, options)
    if library in ("highs", "highs-plain"):
        return highs.solve(program, options)
    raise unknown("LP backend", solver, ["highs", "scipy", "cvxpy:<SOLVER>", "pulp:<SOLVER>"])
