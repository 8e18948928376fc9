"""The steady-state LP.

    balance[s]:  sum_a x(s,a) - sum_k P(s | k) x(k) = 0                              dual: bias
    total:       sum x = 1                                                           dual: gain

A multichain model replaces `total` by Hordijk and Kallenberg's second flow:

    arrival[s]:  sum_a x(s,a) + sum_a y(s,a) - sum_k P(s | k) y(k) = start(s)        dual: gain from s
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array
from varlp.lp.program import Basis, Block
from varlp.measures.costs import Cost
from varlp.measures.pricing import Potentials
from varlp.model.graph import class_leaders
from varlp.model.transitions import to_sparse
from varlp.results.policy import Policy
from varlp.settings.occupancy import Occupancy, pair_block, state_block
from varlp.settings.steady.chain import classes_of, pairs_of
from varlp.settings.steady.gain import Components
from varlp.settings.steady.network import Network
from varlp.tolerances import NEGLIGIBLE_FLOWS

FlowReadings = list[tuple[Array, Array]]  # (x, y) by pair, with more and more of the small flows read as 0


def _pairs_of_flows(network: Network, homes: Components | None) -> tuple[Array, Array]:
    """The pairs that have a column x, and those that have a column y."""
    has_x = np.ones(network.mdp.n_pairs, bool)
    has_y = np.full(network.mdp.n_pairs, network.components.count > 1)
    if homes is not None:
        has_x = homes.inside
        can_settle = np.bincount(network.node[homes.states], minlength=network.size) > 0
        _, safe_moves = network.safe(can_settle)
        has_y[network.moves] &= safe_moves
    return np.flatnonzero(has_x), np.flatnonzero(has_y)


class SteadyOccupancy(Occupancy):
    """With `homes`, x keeps to those end components and y to the pairs from which they are surely reached.

    `pair_cost` prices the pairs, and `recover` finds the policy from the first reading of the flows that has one.
    """

    def __init__(
        self,
        network: Network,
        start: Array,
        homes: Components | None,
        compact: bool,
        pair_cost: Callable[[Cost], Array],
        recover: Callable[[FlowReadings], Policy],
    ) -> None:
        self._network = network
        self._pair_cost = pair_cost
        self._recover = recover
        mdp = network.mdp
        x, y = _pairs_of_flows(network, homes)
        self.x_pairs = x
        self._y_pairs = y
        self.row_blocks = (state_block(mdp, "balance", "bias"),)
        self.column_blocks = (pair_block(mdp, "x", x),)
        inflow = to_sparse(mdp.transitions.rows(x))
        # Each x has a 1 in its state's balance row. Every column has one in a row after those.
        if network.components.count > 1:
            self.rhs = np.append(np.zeros(mdp.n_states), start)
            self.row_blocks += (state_block(mdp, "arrival", "gain"),)
            self.column_blocks += (pair_block(mdp, "y", y),)
            inflow = sparse.block_diag([inflow, to_sparse(mdp.transitions.rows(y))], format="csr")
            later_row = mdp.n_states + mdp.pair_state[np.append(x, y)]
        else:
            self.rhs = np.append(np.zeros(mdp.n_states), 1.0)
            self.row_blocks += (Block("total", 1, dual_name="gain"),)
            later_row = np.full(len(x), mdp.n_states)
        rows = np.append(mdp.pair_state[x], later_row)
        columns = np.append(np.arange(len(x)), np.arange(len(later_row)))
        self._assemble((rows, columns), inflow, compact)

    def _coefficients(self, cost: Cost) -> Array:
        return np.concatenate((self._pair_cost(cost)[self.x_pairs], np.zeros(len(self._y_pairs))))

    def split(self, x: Array, negligible: float) -> tuple[Array, Array]:
        """The long-run and the transient flow of each pair."""
        x = np.where(x > negligible, x, 0.0)
        usage, transient = np.zeros((2, self._network.mdp.n_pairs))
        usage[self.x_pairs], transient[self._y_pairs] = np.split(x[: self._width], [len(self.x_pairs)])
        return usage * self._network.components.inside, transient

    def _policy(self, x: Array, indifferent: bool) -> Policy:
        return self._recover([self.split(x, negligible) for negligible in NEGLIGIBLE_FLOWS])

    def potentials(self, duals: Array) -> Potentials:
        bias, gain = np.split(duals[: len(self.rhs) - self._draws], [self._network.mdp.n_states])
        return bias, np.broadcast_to(gain, bias.shape).copy()

    def _basis(self, policy: Policy) -> Basis:
        """Each closed class makes one balance row redundant, and one transient flow too."""
        mdp = self._network.mdp
        pairs, _ = pairs_of(mdp, policy)
        leaders = class_leaders(classes_of(mdp, policy))
        basic_x = np.zeros(mdp.n_pairs, bool)
        basic_x[pairs] = True
        basic_y = basic_x.copy()
        basic_y[pairs[leaders]] = False
        redundant_rows = np.zeros(len(self.rhs) - self._draws, bool)
        redundant_rows[leaders] = True
        return Basis(np.concatenate((basic_x[self.x_pairs], basic_y[self._y_pairs])), redundant_rows)
