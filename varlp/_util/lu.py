"""One LU factorisation, sparse or dense."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from varlp._util.arrays import Array

DENSE_UP_TO = 150


def solver(matrix: Any) -> Callable[..., Array] | None:
    """solve(rhs, transposed=False) from one LU factorisation; None if the matrix is singular."""
    if sparse.issparse(matrix) and matrix.shape[0] > DENSE_UP_TO:
        try:
            factors = splu(sparse.csc_array(matrix), diag_pivot_thresh=0.01, panel_size=2, relax=2)
        except RuntimeError:
            return None
        return lambda rhs, transposed=False: factors.solve(rhs, "T" if transposed else "N")
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    lu, pivots, singular = lapack.dgetrf(dense)
    if singular:
        return None
    return lambda rhs, transposed=False: lapack.dgetrs(lu, pivots, rhs, int(transposed))[0]
