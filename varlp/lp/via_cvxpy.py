"""CVXPY, with any solver that it has."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from varlp._util import clock
from varlp._util.arrays import Array
from varlp._util.quiet import ignoring
from varlp._util.types import Foreign
from varlp.errors import ModelError, SolverError, require
from varlp.lp.live import LiveModel
from varlp.lp.program import LinearProgram, Result, span
from varlp.tolerances import LP_FIRST_ORDER, LP_PRECISE

RELATIONS = {"<=": operator.le, "==": operator.eq, ">=": operator.ge}
PRECISE: dict[str, dict[str, Foreign]] = {
    "CLARABEL": {"tol_gap_abs": LP_PRECISE, "tol_gap_rel": LP_PRECISE, "tol_feas": LP_PRECISE},
    "HIGHS": {"primal_feasibility_tolerance": LP_PRECISE, "dual_feasibility_tolerance": LP_PRECISE, "mip_rel_gap": 0.0},
    "SCS": {"eps": LP_FIRST_ORDER},
    "OSQP": {"eps_abs": LP_FIRST_ORDER, "eps_rel": LP_FIRST_ORDER, "max_iter": 200_000},
}
SAID_BY_STATUS = r"\s*(Solution may be inaccurate|The problem is either)"  # warnings
TIME_LIMITS = {"CLARABEL": "time_limit", "HIGHS": "time_limit", "OSQP": "time_limit", "SCS": "time_limit_secs"}
PACKAGES = {"GUROBI": "gurobipy", "GLPK": "cvxopt", "GLPK_MI": "cvxopt", "CBC": "cylp", "SCIP": "pyscipopt"}
PACKAGES |= {"GLOP": "ortools", "PDLP": "ortools", "HIGHS": "highspy", "COPT": "coptpy"}


def check_installed(solver: str) -> str:
    cvxpy, name = require("cvxpy"), solver.upper()
    if name and name not in (installed := cvxpy.installed_solvers()):
        known = name in cvxpy.settings.SOLVERS
        remedy = (
            f"run `pip install {PACKAGES.get(name, name.lower())}`, or use"
            if known
            else "it knows none of that name; use"
        )
        raise SolverError(f"CVXPY has no solver {solver!r} installed; {remedy} one of {', '.join(installed)}")
    return name


class CvxpyModel(LiveModel):
    """The LP in CVXPY. Append to `constraints`; `problem` is built from them and `objective`.

    `variables` is the vector of all columns, and `x` its occupancy block.
    """

    def __init__(self, program: LinearProgram, price: Callable[[Foreign], tuple[Array, float]] | None = None) -> None:
        super().__init__(program, price)
        self._cvxpy = cvxpy = require("cvxpy")
        self.variables = cvxpy.Variable(program.shape[1], name="x", nonneg=bool((program.signs > 0).all()))
        self.x = self.variables[span(program.column_blocks, program.column_blocks[0].name)]
        goal = cvxpy.Minimize if program.sense == "min" else cvxpy.Maximize
        self.objective = goal(self._dot(program.cost, program.constant))
        matrix = sparse.csr_array(program.matrix)
        self._rows = {
            relation: compare(matrix[chosen] @ self.variables, program.rhs[chosen])
            for relation, compare in RELATIONS.items()
            if (chosen := program.relations == relation).any()
        }
        self.constraints = list(self._rows.values())
        if len(signed := np.flatnonzero(program.signs)) and not (program.signs > 0).all():
            self.constraints.append(cvxpy.multiply(program.signs[signed], self.variables[signed]) >= 0)
        if program.integer is not None:
            whole = np.flatnonzero(program.integer)
            self.constraints.append(self.variables[whole] == cvxpy.Variable(len(whole), boolean=True))
        self._problem: Foreign = None

    def _dot(self, coefficients: Array, constant: float) -> Foreign:
        return coefficients @ self.variables + constant

    @property
    def problem(self) -> Foreign:
        parts = [self.objective, *self.constraints]
        if self._problem is None or list(map(id, parts)) != list(map(id, self._built_from)):
            self._problem, self._built_from = self._cvxpy.Problem(self.objective, self.constraints), parts
        return self._problem

    _built_from: list[Foreign]

    def values(self) -> Array:
        if self.variables.value is None:
            raise ModelError("the CVXPY model has no solution; call model.problem.solve() and check its status")
        return np.asarray(self.variables.value)

    def add(self, constraints: Foreign) -> None:
        for constraint in constraints if isinstance(constraints, list | tuple) else [constraints]:
            if not isinstance(constraint, self._cvxpy.Constraint):
                raise ModelError(f"the hook returned {constraint!r}; return a list of CVXPY constraints")
            if not constraint.is_dcp():
                raise ModelError(
                    f"the constraint {constraint} is not convex by CVXPY's rules; rewrite it so that it is"
                )
            self.constraints.append(constraint)

    def solve(self, solver: str, options: Mapping[str, Foreign]) -> Result | None:
        problem = self.problem
        name = check_installed(solver) or ("HIGHS" if problem.is_lp() else "CLARABEL")
        settings = dict(PRECISE.get(name, {}))
        remaining = clock.current().remaining() + 1
        if name in TIME_LIMITS and math.isfinite(remaining):  # it cannot be cancelled, so it gets a limit of its own
            settings[TIME_LIMITS[name]] = remaining

        def run() -> None:
            with ignoring(UserWarning, SAID_BY_STATUS):
                problem.solve(solver=name, **settings | dict(options))

        try:
            clock.interruptible(run, f"{name} through CVXPY")
        except (self._cvxpy.SolverError, TypeError, ValueError) as error:
            raise SolverError(
                f"{name} failed through CVXPY ({error}); check its options, or try another solver"
            ) from None
        if problem.status == "infeasible":
            return None
        if problem.status not in ("optimal", "optimal_inaccurate"):  # the caller checks the numbers themselves
            raise SolverError(f"{name} ended with status {problem.status!r}; try another solver")
        return Result(
            x=self.values(),
            duals=self._duals(),
            iterations=max(0, problem.solver_stats.num_iters or 0),
            objective=float(problem.value),
            accurate=problem.status == "optimal",
        )

    def _duals(self) -> Array | None:
        """As d(objective)/d(rhs). CVXPY's own are multipliers of a minimum, with each inequality's from 0 up."""
        if any(row.dual_value is None for row in self._rows.values()):
            return None
        duals = np.empty(self.program.shape[0])
        for relation, row in self._rows.items():
            duals[self.program.relations == relation] = row.dual_value if relation == ">=" else -row.dual_value
        return duals if self.program.sense == "min" else -duals
