"""Solvers that speak the terms of scipy.optimize.linprog: SciPy's own, and a user's."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from varlp._util import clock
from varlp._util.arrays import Array
from varlp._util.types import Foreign, Matrix
from varlp.errors import ModelError, SolverError
from varlp.lp.program import LinearProgram, Result
from varlp.tolerances import LP_PRECISE

OPTIMAL, INFEASIBLE = 0, 2
FAILURES = {1: "reached a limit", 3: "found the LP unbounded", 4: "met numerical difficulties"}


@dataclass(frozen=True, eq=False)
class LinprogProblem:
    """Minimise c @ x subject to A_ub @ x <= b_ub, A_eq @ x == b_eq and bounds[:, 0] <= x <= bounds[:, 1]."""

    c: Array
    A_ub: Matrix
    b_ub: Array
    A_eq: Matrix
    b_eq: Array
    bounds: Array
    options: dict[str, Foreign] = field(default_factory=dict)


@dataclass(frozen=True)
class Solver:
    """Your own LP solver, to pass as `backend=`, or among the `backends` of a study.

    It gets each inner problem as a whole LP. Its solution is checked like any other; where that is inaccurate, dynamic
    programming finishes the work, and the trace and a study say "rescued".

    Parameters
    ----------
    name : str
        What solutions and studies call it.
    function : function
        It takes an LP with the attributes `c`, `A_ub`, `b_ub`, `A_eq`, `b_eq` and `bounds` of `scipy.optimize.linprog`,
        and `options`, which holds the `solver_options`. The matrices are sparse, and may have no rows. It returns an
        object or a dict as `linprog` does: with `status` (0 if optimal, 2 if infeasible) and `x`, and perhaps `nit`,
        `eqlin.marginals` and `ineqlin.marginals`.

    Raises
    ------
    ModelError
        If the name is no text, or the function no function.

    Examples
    --------
    >>> from scipy.optimize import linprog
    >>> mine = varlp.Solver("mine", lambda lp: linprog(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq, lp.bounds))
    >>> best = varlp.maximize(varlp.examples.maintenance(), varlp.ValueAtRisk(0.1), backend=mine)
    >>> best.value, best.backend
    (6.0, 'mine')
    """

    name: str
    function: Callable[[LinprogProblem], Foreign]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ModelError(
                f"a solver's name is {self.name!r}; give a name and then a function: Solver('mine', solve)"
            )
        if not callable(self.function):
            raise ModelError(f"the solver {self.name!r} is given {self.function!r}; give a function that takes an LP")


def solve_with(solver: Solver, program: LinearProgram, options: Mapping[str, Foreign]) -> Result | None:
    """By a user's function, which may do anything. The optimum, or None if it finds the program infeasible."""
    if program.integer is not None:
        raise ModelError(f"the solver {solver.name!r} takes LPs, and this program has integers; use backend='highs'")
    who = f"the solver {solver.name!r}"
    lp = _as_linprog(program, options)

    def run() -> Foreign:
        try:
            return solver.function(lp)
        except (Exception, SystemExit) as error:
            raise SolverError(
                f"{who} raised {type(error).__name__}: {error}; mend its function, or use another backend"
            ) from error

    return _as_result(program, clock.interruptible(run, who, may_hang=True), who)


def solve_with_scipy(program: LinearProgram, options: Mapping[str, Foreign]) -> Result | None:
    """The optimum, or None if the program is infeasible."""
    from scipy.optimize import linprog

    settings: dict[str, Foreign] = {
        "primal_feasibility_tolerance": LP_PRECISE,
        "dual_feasibility_tolerance": LP_PRECISE,
        "time_limit": clock.current().remaining() + 1,
        **options,
    }
    method = settings.pop("method", "highs")
    lp = _as_linprog(program, settings)

    def run() -> Foreign:
        rows = lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq
        return linprog(lp.c, *rows, lp.bounds, method, options=lp.options, integrality=program.integer)

    return _as_result(program, clock.interruptible(run, "SciPy's linprog"), "SciPy's linprog")


def _flips(program: LinearProgram) -> tuple[int, Array]:
    """The signs that make the objective a minimum, and each inequality a <=."""
    return 1 if program.sense == "min" else -1, np.where(program.relations == ">=", -1.0, 1.0)


def _as_linprog(program: LinearProgram, options: Mapping[str, Foreign]) -> LinprogProblem:
    """All arrays are copies, so that a solver may change them."""
    sense, flip = _flips(program)
    matrix = sparse.csr_array(sparse.diags_array(flip) @ program.matrix)
    rhs = flip * program.rhs
    equal = program.relations == "=="
    return LinprogProblem(
        c=sense * program.cost,
        A_ub=matrix[~equal],
        b_ub=rhs[~equal],
        A_eq=matrix[equal],
        b_eq=rhs[equal],
        bounds=np.column_stack(program.column_bounds()),
        options=dict(options),
    )


def _as_result(program: LinearProgram, found: Foreign, who: str) -> Result | None:
    status = _field(found, "status")
    if not isinstance(status, numbers.Integral) or isinstance(status, bool):
        raise SolverError(
            f"{who} returned a {type(found).__name__} whose status is {status!r}; "
            "return an object or a dict with status (0 if optimal, 2 if infeasible) and x"
        )
    if status == INFEASIBLE:
        return None
    if status != OPTIMAL:
        cause = _field(found, "message") or FAILURES.get(int(status), "which linprog does not define")
        raise SolverError(f"{who} failed with status {status} ({cause}); try backend='highs'")
    x = _vector(_field(found, "x"), program.shape[1], f"{who} returned an x", "column")
    duals = None if program.integer is not None else _duals(program, found, who)
    iterations = _field(found, "nit")
    iterations = max(0, int(iterations)) if isinstance(iterations, numbers.Integral) else 0
    return Result(x, duals, iterations, float(program.cost @ x) + program.constant)


def _duals(program: LinearProgram, found: Foreign, who: str) -> Array | None:
    """d(objective)/d(rhs) of the program's own rows; None unless each kind of row that it has comes with marginals."""
    equal = program.relations == "=="
    duals = np.empty(len(equal))
    for name, rows in (("eqlin", equal), ("ineqlin", ~equal)):
        if not rows.any():
            continue
        marginals = _field(_field(found, name), "marginals")
        if marginals is None:
            return None
        duals[rows] = _vector(marginals, int(rows.sum()), f"{who} returned {name}.marginals", "row")
    sense, flip = _flips(program)
    return sense * flip * duals


def _field(found: Foreign, name: str) -> Foreign:
    """Of a dict or of any object; None if it has no such field."""
    return found.get(name) if isinstance(found, Mapping) else getattr(found, name, None)


def _vector(given: Foreign, length: int, what: str, unit: str) -> Array:
    remedy = f"give a finite number for each {unit}, {length:,} in all"
    try:
        if np.iscomplexobj(given):  # NumPy would drop the imaginary parts
            raise TypeError
        vector = np.array(given, float)
    except (TypeError, ValueError):
        raise SolverError(f"{what} that is not an array of real numbers; {remedy}") from None
    if vector.shape != (length,):
        raise SolverError(f"{what} of {'None' if given is None else f'shape {vector.shape}'}; {remedy}")
    if not np.isfinite(vector).all():
        raise SolverError(f"{what} with nan or inf in it; {remedy}")
    return vector
