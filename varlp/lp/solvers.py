"""Choosing the adapter for a backend's name."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from varlp.errors import unknown
from varlp.lp import highs, via_cvxpy, via_pulp, via_scipy
from varlp.lp.live import LiveModel
from varlp.lp.program import LinearProgram, Result

LIVE_MODELS: dict[str, Callable[..., LiveModel]] = {"cvxpy": via_cvxpy.CvxpyModel, "pulp": via_pulp.PulpModel}


def check_installed(library: str, solver: str) -> None:
    if library in LIVE_MODELS:
        (via_cvxpy if library == "cvxpy" else via_pulp).check_installed(solver)


def solve(program: LinearProgram, backend: str, options: Mapping[str, object]) -> Result | None:
    """The optimum, or None if the program is infeasible."""
    library, _, solver = backend.partition(":")
    if library in LIVE_MODELS:
        return LIVE_MODELS[library](program).solve(solver, options)
    if backend == "scipy":
        return via_scipy.solve(program, options)
    if library in ("highs", "highs-plain"):
        return highs.solve(program, options)
    raise unknown("LP backend", backend, ["highs", "scipy", "cvxpy:<SOLVER>", "pulp:<SOLVER>"])
