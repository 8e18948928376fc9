"""The long-run frequencies of a Markov chain."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array
from varlp._util.clock import tick
from varlp._util.lu import DENSE_UP_TO, solver
from varlp._util.types import Matrix
from varlp.model import MDP
from varlp.model.graph import closed_classes, reachable
from varlp.model.transitions import distinct_rows, to_sparse
from varlp.tolerances import PROBABILITY_FLOOR, SMALLEST_EXIT, SMALLEST_RATE, TRUSTED_HITTING_TIME

ELIMINATED_UP_TO = 40  # states


def chain_under(mdp: MDP, pairs: Array, weights: Array) -> Matrix:
    rows = mdp.transitions.rows(pairs)
    if len(pairs) == mdp.n_states:
        return rows
    return sparse.csr_array((weights, (mdp.pair_state[pairs], np.arange(len(pairs))))) @ rows


def frequencies(chain: Matrix, start: Array) -> Array:
    """Positive exactly where the chain can end up."""
    label, result = closed_classes(chain), np.zeros(len(start))
    shares = _shares(to_sparse(chain), label, start) if label.max() > 0 else np.ones(1)
    sizes = np.bincount(label + 1)[1:]
    result[label >= 0] = shares[label[label >= 0]]
    for each in np.flatnonzero((sizes > 1) & (shares > 0)):
        states = np.flatnonzero(label == each)
        own = chain if len(states) == len(start) else chain[states][:, states]
        result[states] = np.maximum(shares[each] * balance(own), PROBABILITY_FLOOR)
    return result


def _shares(chain: Matrix, label: Array, start: Array) -> Array:
    """The chance of ending in each class: its weight in the chain that starts again whenever it gets to one."""
    restart = sparse.csr_array(
        (np.ones((label >= 0).sum()), (np.flatnonzero(label >= 0), np.zeros((label >= 0).sum(), int))),
        shape=(len(start), 1),
    )
    renewal = sparse.block_array(
        [[sparse.diags_array(1.0 * (label < 0)) @ chain, restart], [sparse.csr_array(start[None]), None]], format="csr"
    )
    renewal.eliminate_zeros()
    seen = np.flatnonzero(reachable(renewal, np.arange(len(start) + 1) == len(start)))
    shares = np.bincount(np.append(label, -1)[seen] + 1, balance(renewal[seen][:, seen]), label.max() + 2)[1:]
    return shares / shares.sum()


def balance(chain: Matrix) -> Array:
    """The stationary distribution of an irreducible chain: by LU where that is accurate, and else by elimination."""
    weights = None
    if sparse.issparse(chain) and chain.shape[0] > DENSE_UP_TO and (shared := distinct_rows(chain))[0] is not chain:
        rows, row_of = shared  # the chain among the distinct rows is smaller
        among = sparse.csr_array((rows.data, row_of[rows.indices], rows.indptr), shape=(rows.shape[0],) * 2, copy=True)
        among.sum_duplicates()
        weights = balance(among) @ rows
    elif chain.shape[0] > ELIMINATED_UP_TO:
        weights = _by_lu(chain)
    weights = _by_elimination(chain) if weights is None else weights
    return np.maximum(weights / weights.sum(), PROBABILITY_FLOOR)


def _by_lu(chain: Matrix) -> Array | None:
    """The visits between two returns to a likely state. None if some state takes too long to get there."""
    size, guess = chain.shape[0], np.ones(chain.shape[0])
    for _ in range(8):
        guess = guess + guess @ chain
    others = 1.0 * (np.arange(size) != guess.argmax())
    diagonal = sparse.diags_array if sparse.issparse(chain) else np.diag
    moves = chain - diagonal(chain.diagonal())
    leaving = np.where(others, moves.sum(axis=1), 1.0)  # summed, since 1 - p would lose a rare exit
    if (
        solve := solver(diagonal(leaving) - (moves @ diagonal(others) if sparse.issparse(chain) else moves * others))
    ) is None:
        return None
    hitting = solve(np.ones(size))
    if not np.all((hitting > 0.5) & (hitting < TRUSTED_HITTING_TIME)):
        return None
    return solve(1 - others, True)


def _by_elimination(chain: Matrix) -> Array:
    """Grassmann, Taksar and Heyman: remove states, passing their flow on to the others. Nothing is subtracted."""
    size = chain.shape[0]
    tick()
    if not sparse.issparse(chain) or size <= ELIMINATED_UP_TO or chain.nnz > size * size / 4:
        rates, weights, exits = (
            chain.toarray() if sparse.issparse(chain) else chain.copy(),
            np.ones(size),
            np.ones(size),
        )
        for last in range(size - 1, 0, -1):
            exits[last] = max(rates[last, :last].sum(), SMALLEST_EXIT)
            rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last] / exits[last])
        for state in range(1, size):
            weights[state] = weights[:state] @ rates[:state, state] / exits[state]
            weights[: state + 1] /= max(1.0, weights[state])
        return weights
    rates = sparse.csr_array(chain - sparse.diags_array(chain.diagonal()))
    rates.eliminate_zeros()
    np.maximum(rates.data, SMALLEST_RATE, out=rates.data)
    links = sparse.csr_array(rates + rates.T)
    key = np.diff(links.indptr) + np.random.default_rng(size).random(size)
    gone = key < np.minimum.reduceat(key[links.indices], links.indptr[:-1])  # no two of these are neighbours
    leaving = rates[gone][:, ~gone]
    visits = rates[~gone][:, gone] @ sparse.diags_array(1 / leaving.sum(axis=1))
    weights = np.empty(size)
    weights[~gone] = _by_elimination(rates[~gone][:, ~gone] + visits @ leaving)
    weights[gone] = weights[~gone] @ visits
    return weights / weights.max()
