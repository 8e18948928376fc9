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

FlowReadings = list[tuple[Array, Array]]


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
        self._network, self._pair_cost, self._recover = network, pair_cost, recover
        mdp, multichain = network.mdp, network.components.count > 1
        size, lasting, passing = mdp.n_states, np.ones(mdp.n_pairs, bool), np.full(mdp.n_pairs, multichain)
        if homes is not None:
            lasting = homes.inside
            can_settle = np.bincount(network.node[homes.states], minlength=network.size) > 0
            passing[network.moves] &= network.safe(can_settle)[1]
        self.x_pairs, self._y_pairs = x, y = np.flatnonzero(lasting), np.flatnonzero(passing)
        self.rhs = np.append(np.zeros(size), start if multichain else 1.0)
        self.row_blocks = (state_block(mdp, "balance", "bias"),)
        self.column_blocks = (pair_block(mdp, "x", x),)
        inflow = to_sparse(mdp.transitions.rows(x))
        if multichain:
            self.row_blocks += (state_block(mdp, "arrival", "gain"),)
            self.column_blocks += (pair_block(mdp, "y", y),)
            inflow = sparse.block_diag([inflow, to_sparse(mdp.transitions.rows(y))], format="csr")
        else:
            self.row_blocks += (Block("total", 1, dual_name="gain"),)
        second = size + multichain * mdp.pair_state[np.append(x, y)]
        outflow = np.append(mdp.pair_state[x], second), np.append(np.arange(len(x)), np.arange(len(second)))
        self._assemble(outflow, inflow, compact)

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
        pairs, leaders = pairs_of(mdp, policy)[0], class_leaders(classes_of(mdp, policy))
        used, rows = np.zeros(mdp.n_pairs, bool), np.zeros(len(self.rhs) - self._draws, bool)
        used[pairs] = rows[leaders] = True
        lasting = used[self.x_pairs]
        used[pairs[leaders]] = False
        return Basis(np.concatenate((lasting, used[self._y_pairs])), rows)
