"""scipy.optimize.linprog."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from varlp._util import clock
from varlp._util.types import Foreign
from varlp.errors import SolverError
from varlp.lp.program import LinearProgram, Result
from varlp.tolerances import LP_PRECISE


def solve(program: LinearProgram, options: Mapping[str, Foreign]) -> Result | None:
    from scipy.optimize import linprog

    settings: dict[str, Foreign] = {
        "primal_feasibility_tolerance": LP_PRECISE,
        "dual_feasibility_tolerance": LP_PRECISE,
    }
    settings |= {"time_limit": clock.current().remaining() + 1, **options}
    method = settings.pop("method", "highs")
    sense = 1 if program.sense == "min" else -1
    flip = np.where(program.relations == ">=", -1.0, 1.0)
    matrix, rhs, equal = (
        sparse.csr_array(sparse.diags_array(flip) @ program.matrix),
        flip * program.rhs,
        program.relations == "==",
    )
    rows = (matrix[~equal], rhs[~equal], matrix[equal], rhs[equal])
    bounds = np.column_stack(program.column_bounds())
    found = clock.interruptible(
        lambda: linprog(sense * program.cost, *rows, bounds, method, options=settings, integrality=program.integer),
        "SciPy's linprog",
    )
    if found.status == 2:
        return None
    if found.status != 0:
        raise SolverError(f"SciPy's linprog failed ({found.message}); try backend='highs'")
    duals = np.empty(len(rhs))
    duals[equal], duals[~equal] = found.eqlin.marginals, found.ineqlin.marginals
    signed = sense * flip * duals if program.integer is None else None
    return Result(found.x, signed, max(0, int(found.nit)), sense * found.fun + program.constant)
