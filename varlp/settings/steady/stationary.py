"""The stationary distribution of an irreducible chain, accurate in small probabilities too."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, owners
from varlp._util.clock import tick
from varlp._util.lu import solver
from varlp._util.types import Matrix
from varlp.model.transitions import distinct_rows, to_sparse
from varlp.tolerances import (
    DOEBLIN_OVERLAP,
    POWER_RESIDUAL,
    PROBABILITY_FLOOR,
    SMALLEST_EXIT,
    SMALLEST_RATE,
    TRUSTED_HITTING_TIME,
)

SMALL = 48  # states up to which plain elimination is the quickest


def stationary(chain: Matrix, lump: bool = True) -> Array:
    if chain.shape[0] <= SMALL:
        weights = _eliminate(chain.toarray() if sparse.issparse(chain) else chain.copy())
    elif lump and (lumps := lumped(chain)):
        weights = stationary(lumps[0], lump=False) @ lumps[1]
    elif (found := _iterate(chain)) is not None or (found := _factorise(chain)) is not None:
        weights = found
    else:
        weights = _reduce(to_sparse(chain))
    return np.maximum(weights / weights.sum(), PROBABILITY_FLOOR)


def lumped(chain: Matrix) -> tuple[Matrix, Matrix, Array] | None:
    """Where many states share a row, the smaller chain among the distinct rows, those rows, and each state's."""
    if not sparse.issparse(chain) or chain.shape[0] <= SMALL:
        return None
    rows, row_of = distinct_rows(chain)
    if rows is chain:
        return None
    among = sparse.csr_array((rows.data, row_of[rows.indices], rows.indptr), shape=(rows.shape[0],) * 2, copy=True)
    among.sum_duplicates()
    return among, rows, row_of


def mixes_quickly(chain: Matrix) -> bool:
    """Whether all rows of a dense chain overlap, so that a small residual proves a small error (Doeblin)."""
    return not sparse.issparse(chain) and len(chain) > SMALL and chain.min(axis=0).sum() > DOEBLIN_OVERLAP


def _iterate(chain: Matrix) -> Array | None:
    if mixes_quickly(chain):
        weights = np.full(len(chain), 1 / len(chain))
        for _ in range(40):
            weights, before = weights @ chain, weights
            if np.all(np.abs(weights - before) <= POWER_RESIDUAL * weights):
                return weights
    return None


def _without_diagonal(chain: Matrix) -> Matrix:
    moves = sparse.csr_array(chain, copy=True)
    moves.data[moves.indices == owners(moves.indptr)] = 0
    moves.eliminate_zeros()
    return moves


def bordered(chain: Matrix, anchors: Array, rows: Array, columns: Array, damping: float = 0.0) -> Matrix:
    """(1 + damping) I - P with the anchors' columns emptied, and then ones at (rows, columns).

    The diagonal is summed from the rest of its row, since 1 - p would lose a rare exit.
    """
    states = np.arange(chain.shape[0])
    if not sparse.issparse(chain):
        matrix = -chain
        matrix[states, states] = 0
        matrix[states, states] = damping - matrix.sum(axis=1)
        matrix[:, anchors] = 0
        matrix[rows, columns] = 1
        return matrix
    source, free = owners(chain.indptr), np.ones(len(states), bool)
    free[anchors] = False
    moving = chain.indices != source
    diagonal, kept = np.bincount(source, chain.data * moving, len(states)) + damping, moving & free[chain.indices]
    data = np.concatenate((-chain.data[kept], diagonal[free], np.ones(len(rows))))
    at = (
        np.concatenate((source[kept], states[free], rows)),
        np.concatenate((chain.indices[kept], states[free], columns)),
    )
    return sparse.csc_array((data, at), shape=chain.shape)


def _factorise(chain: Matrix) -> Array | None:
    """Pin a likely state and solve for the rest; None if some state takes too long to get there."""
    size = chain.shape[0]
    guess, backward = np.ones(size), chain.T
    for _ in range(20):
        guess = guess + backward @ guess
    pinned = np.argmax(guess, keepdims=True)
    if (solve := solver(bordered(chain, pinned, pinned, pinned))) is None:
        return None
    hitting = np.delete(solve(np.ones(size)), pinned)
    if not np.all((hitting > 0.5) & (hitting < TRUSTED_HITTING_TIME)):
        return None
    return solve(1.0 * (np.arange(size) == pinned), True)


def _eliminate(rates: Array) -> Array:
    """Grassmann, Taksar and Heyman's elimination, which never subtracts. Overwrites `rates`."""
    size = len(rates)
    exits = np.ones(size)
    for last in range(size - 1, 0, -1):
        tick()
        exits[last] = max(rates[last, :last].sum(), SMALLEST_EXIT)
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last] / exits[last])
    weights = np.ones(size)
    for state in range(1, size):
        weights[state] = weights[:state] @ rates[:state, state] / exits[state]
        weights[: state + 1] /= max(1.0, weights[state])
    return weights


def _reduce(chain: Matrix) -> Array:
    """The same elimination on a sparse chain, many unconnected states at a time."""
    rates, undo = _without_diagonal(chain), []
    generator = np.random.default_rng(0)
    while (size := rates.shape[0]) > SMALL and rates.nnz < size * size / 4:
        tick("evaluating a slowly mixing chain")
        links = sparse.csr_array(rates + rates.T)
        key = np.diff(links.indptr) + generator.random(size)
        dropped = key < np.minimum.reduceat(key[links.indices], links.indptr[:-1])
        gone, kept = np.flatnonzero(dropped), np.flatnonzero(~dropped)
        leaving, staying = rates[gone][:, kept], rates[kept]
        visits = staying[:, gone] @ sparse.diags_array(1 / leaving.sum(axis=1))
        rates = staying[:, kept] + visits @ leaving
        rates = _without_diagonal(rates)
        np.maximum(rates.data, SMALLEST_RATE, out=rates.data)
        undo.append((gone, kept, visits))
    weights = _eliminate(rates.toarray())
    for gone, kept, visits in reversed(undo):
        weights, known = np.empty(len(gone) + len(kept)), weights
        weights[kept], weights[gone] = known, known @ visits
        weights /= weights.max()
    return weights
