"""The flow constraints of an LP, and their post-decision form.

    outflow of a node - inflow of that node = rhs

Where many columns send their flow on in the same proportions, it can pass through one *draw* column w:

    w(d) - sum of the columns that lead to d = 0,      inflow = sum_d P(node | d) w(d)
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, owners
from varlp._util.types import Matrix, UserInput
from varlp.lp.program import Basis, Block
from varlp.measures.costs import Cost
from varlp.measures.payoff import Payoff
from varlp.measures.pricing import Potentials
from varlp.model import MDP
from varlp.model.mdp import labels_at
from varlp.model.transitions import distinct_rows
from varlp.results.policy import Policy


class Occupancy(ABC):
    """matrix @ x = rhs and x ≥ 0, with the ways to and from policies. Draws come last, in rows and in columns."""

    matrix: Matrix
    rhs: Array
    row_blocks: tuple[Block, ...]
    column_blocks: tuple[Block, ...]

    def _assemble(self, outflow: tuple[Array, Array], inflow: Matrix, compact: bool) -> None:
        """`outflow` lists the (row, column) of each 1. `inflow` has a row for each column. Set `rhs` and blocks
        first."""
        (row, column), self._width = outflow, inflow.shape[0]
        height, self._draws = len(self.rhs), 0
        entries = [(np.ones(len(row)), row, column)]
        shared, draw = distinct_rows(inflow) if compact else (inflow, row)
        if shared is inflow:
            entries.append((-inflow.data, inflow.indices, owners(inflow.indptr)))
        else:
            self._draws = count = shared.shape[0]
            entries.append((-shared.data, shared.indices, self._width + owners(shared.indptr)))
            entries.append((-np.ones(self._width), height + draw, np.arange(self._width)))
            entries.append((np.ones(count), height + np.arange(count), self._width + np.arange(count)))
            self.rhs = np.append(self.rhs, np.zeros(count))

            def numbers() -> dict[str, list[UserInput]]:
                return {"draw": list(range(count))}

            self.row_blocks += (Block("draw", count, numbers, "post_decision_value"),)
            self.column_blocks += (Block("w", count, numbers),)
        data, row, column = (np.concatenate(part) for part in zip(*entries))
        shape = (len(self.rhs), self._width + self._draws)
        self.matrix = sparse.csc_array((data, (row.astype(np.int32), column.astype(np.int32))), shape=shape)
        self.matrix.eliminate_zeros()

    def prices(self, payoff: Payoff) -> bool:
        """Whether the columns tell X apart finely enough for this payoff."""
        return True

    def coefficients(self, cost: Cost) -> Array:
        """A cost's coefficient on each column, without its constant."""
        own = self._coefficients(cost)
        return np.append(own, np.zeros(self._draws)) if self._draws else own

    def constant(self, cost: Cost) -> float:
        """The part of a cost that no column carries."""
        return cost.constant

    def policy(self, x: Array, indifferent: bool = False) -> Policy:
        """The policy with these flows. If nothing but X is priced (`indifferent`), it seeks the best mean once X's
        side of every threshold is decided."""
        return self._policy(x[: self._width], indifferent)

    def potentials(self, duals: Array) -> Potentials | None:
        """None where one backward pass rebuilds them."""
        return None

    def basis(self, policy: Policy) -> Basis:
        """The basis of a deterministic policy."""
        own, draws = self._basis(policy), np.ones(self._draws, bool)
        return Basis(np.concatenate((own.columns, draws)), np.concatenate((own.rows, ~draws)))

    @abstractmethod
    def _coefficients(self, cost: Cost) -> Array: ...

    @abstractmethod
    def _policy(self, x: Array, indifferent: bool) -> Policy: ...

    @abstractmethod
    def _basis(self, policy: Policy) -> Basis: ...


def pair_block(mdp: MDP, name: str, pairs: Array) -> Block:
    labels = {"state": (mdp.states, mdp.pair_state), "action": (mdp.actions, mdp.pair_action)}
    return Block(name, len(pairs), lambda: {key: labels_at(names, of[pairs]) for key, (names, of) in labels.items()})


def state_block(mdp: MDP, name: str, dual_name: str = "", states: Array | None = None) -> Block:
    chosen = np.arange(mdp.n_states) if states is None else states
    return Block(name, len(chosen), lambda: {"state": labels_at(mdp.states, chosen)}, dual_name)
