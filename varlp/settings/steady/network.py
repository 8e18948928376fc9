"""Where to settle in a multichain model.

Each end component is one *node*, and so is each state outside them. A *move* is a pair that can leave its node. No
policy can move for ever, so choosing between moving and settling for a node's gain is a shortest-path problem.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, group_argmin, owners
from varlp._util.clock import tick
from varlp._util.lu import solver
from varlp._util.types import Matrix
from varlp.errors import SolverError
from varlp.model import MDP
from varlp.model.graph import Router, all_end_components
from varlp.model.transitions import to_sparse
from varlp.settings.steady.chain import indicator_matrix
from varlp.settings.steady.gain import Components
from varlp.tolerances import EPSILON, SOLVER_SLACK

SETTLE = -1


class Network:
    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.components = Components(mdp, *all_end_components(mdp))
        self.anywhere = Router(mdp, np.ones(mdp.n_pairs, bool))
        label = self.components.component
        self.node = np.where(label >= 0, label, self.components.count + np.cumsum(label < 0) - 1)
        self.size = int(self.node.max()) + 1
        self.moves = np.flatnonzero(~self.components.inside)
        self.origin = self.node[mdp.pair_state[self.moves]]

    @cached_property
    def exits(self) -> tuple[Matrix, Array]:
        """Where each move leads once it leaves its node, and the chance that one try leaves."""
        lumped = to_sparse(self.mdp.transitions.rows(self.moves)) @ indicator_matrix(self.node, self.size)
        lumped.data[lumped.indices == self.origin[owners(lumped.indptr)]] = 0
        lumped.eliminate_zeros()
        chance = lumped.sum(axis=1)
        return sparse.diags_array(1 / chance) @ lumped, chance

    def safe(self, can_settle: Array) -> tuple[Array, Array]:
        """The nodes and moves from which some policy surely ends where it can settle."""
        nodes, moves = np.ones(self.size, bool), np.ones(len(self.moves), bool)
        while True:
            tick()
            alive = can_settle | (np.bincount(self.origin[moves], minlength=self.size) > 0)
            if (alive == nodes).all():
                return nodes, moves
            nodes, moves = alive, self.exits[0] @ ~alive == 0

    def _backup(self, values: Array, moves: Array) -> tuple[Array, Array]:
        """Each node's best move among the usable ones, and its value (inf if there is none)."""
        best, least = np.full(self.size, SETTLE), np.full(self.size, np.inf)
        if moves.any():
            scores = np.where(moves, self.exits[0] @ values, np.inf)
            winners = group_argmin(scores, self.origin)
            best[self.origin[winners]], least[self.origin[winners]] = winners, scores[winners]
        return best, least

    def solve(self, settling: Array, preference: Array) -> tuple[Array, Array]:
        """Each node's move (or SETTLE) and value, given the cost of settling there (inf where it cannot)."""
        nodes, moves = self.safe(np.isfinite(settling))
        plan = np.full(self.size, SETTLE)
        liked = group_argmin(np.where(moves, preference[self.moves], np.inf), self.origin)
        plan[self.origin[liked]] = liked
        plan[np.isfinite(settling) | ~nodes] = SETTLE
        if self.components.count == 1:
            return plan, np.full(self.size, settling[0])
        seen = set()
        while True:
            tick("choosing where to settle")
            values = self._values(plan, np.where(nodes, settling, 0.0))
            best, least = self._backup(values, moves)
            improves = nodes & (np.minimum(least, settling) < values - 8 * EPSILON * np.abs(values).max())
            if not improves.any() or (key := hash(plan.tobytes())) in seen:
                return plan, np.where(nodes, values, np.inf)
            seen.add(key)
            plan = np.where(improves, np.where(settling <= least, SETTLE, best), plan)

    def _system(self, plan: Array) -> tuple[Matrix, Matrix]:
        matrix = sparse.eye_array(self.size, format="csr")
        if len(self.moves):
            matrix = matrix - indicator_matrix(plan, len(self.moves)) @ self.exits[0]
        if (solve := solver(matrix)) is None:
            raise SolverError("a policy takes too long to settle for double precision; remove extremely rare exits")
        return matrix, solve

    def _values(self, plan: Array, settling: Array) -> Array:
        matrix, solve = self._system(plan)
        ends = np.where(plan == SETTLE, settling, 0.0)
        values = solve(ends)
        return values + solve(ends - matrix @ values)

    def arrivals(self, plan: Array, start: Array) -> Array:
        """How often a plan enters each node."""
        return self._system(plan)[1](np.bincount(self.node, start, self.size), True)

    def bound(self, values: Array, settling: Array) -> Array:
        """The lower bounds by node that `values` prove, once lowered to respect every move and every settling cost."""
        nodes, moves = self.safe(np.isfinite(settling))
        if not nodes.any():
            return np.full(self.size, np.inf)
        least = settling.min()
        if self.components.count > 1:
            values = given = np.where(nodes, np.clip(values, least, settling), 0.0)
            scale = np.abs(settling[np.isfinite(settling)]).max()
            for _ in range(1000):
                limit = self._backup(values, moves)[1]
                if np.all(values <= limit + 32 * EPSILON * scale):
                    return np.where(nodes, values, np.inf)
                values = np.minimum(values, limit)
                if np.any(values < given - SOLVER_SLACK * scale):
                    break
        return np.where(nodes, least, np.inf)

    def follow(self, plan: Array, choice: Array, settled: Array) -> Array:
        """A pair for each state: `choice` on the settled states, the planned moves, and the ways to both."""
        pairs = self.moves[plan[plan != SETTLE]]
        choice, targets = choice.copy(), settled.copy()
        choice[self.mdp.pair_state[pairs]], targets[self.mdp.pair_state[pairs]] = pairs, True
        return self.components.router.lead(choice, targets)
