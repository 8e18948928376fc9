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
MOST_LOWERINGS = 1000  # sweeps, in `Network.bound`


class Network:
    """The nodes, components first, and the moves. A *plan* gives each node a move, or SETTLE."""

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.components = Components(mdp, *all_end_components(mdp))
        self.anywhere = Router(mdp, np.ones(mdp.n_pairs, bool))
        label = self.components.component
        self.node = np.where(label >= 0, label, self.components.count + np.cumsum(label < 0) - 1)  # by state
        self.size = int(self.node.max()) + 1
        self.moves = np.flatnonzero(~self.components.inside)
        self.origin = self.node[mdp.pair_state[self.moves]]  # by move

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
        nodes = np.ones(self.size, bool)
        moves = np.ones(len(self.moves), bool)
        while True:
            tick()
            alive = can_settle | (np.bincount(self.origin[moves], minlength=self.size) > 0)
            if (alive == nodes).all():
                return nodes, moves
            nodes = alive
            moves = (self.exits[0] @ ~alive) == 0

    def _backup(self, values: Array, moves: Array) -> tuple[Array, Array]:
        """Each node's best move among the usable ones, and its value (inf if there is none)."""
        best = np.full(self.size, SETTLE)
        least = np.full(self.size, np.inf)
        if moves.any():
            scores = np.where(moves, self.exits[0] @ values, np.inf)
            winners = group_argmin(scores, self.origin)
            best[self.origin[winners]] = winners
            least[self.origin[winners]] = scores[winners]
        return best, least

    def solve(self, settling: Array, preference: Array) -> tuple[Array, Array]:
        """The best plan and each node's value, given the cost of settling there (inf where it cannot).

        Policy iteration starts by settling wherever it can, and elsewhere takes the move of least `preference`.
        """
        nodes, moves = self.safe(np.isfinite(settling))
        plan = np.full(self.size, SETTLE)
        liked = group_argmin(np.where(moves, preference[self.moves], np.inf), self.origin)
        plan[self.origin[liked]] = liked
        plan[np.isfinite(settling) | ~nodes] = SETTLE
        if self.components.count == 1:
            return plan, np.full(self.size, settling[0])
        seen: set[int] = set()  # noise can lead back to an earlier plan
        while True:
            tick("choosing where to settle")
            values = self._values(plan, np.where(nodes, settling, 0.0))
            best, least = self._backup(values, moves)
            noise = 8 * EPSILON * np.abs(values).max()
            improves = nodes & (np.minimum(least, settling) < values - noise)
            key = hash(plan.tobytes())
            if not improves.any() or key in seen:
                return plan, np.where(nodes, values, np.inf)
            seen.add(key)
            greedy = np.where(settling <= least, SETTLE, best)
            plan = np.where(improves, greedy, plan)

    def _system(self, plan: Array) -> tuple[Matrix, Matrix]:
        """I - P for a plan's moves, and a solver for it."""
        matrix = sparse.eye_array(self.size, format="csr")
        if len(self.moves):
            matrix = matrix - indicator_matrix(plan, len(self.moves)) @ self.exits[0]
        solve = solver(matrix)
        if solve is None:
            raise SolverError("a policy takes too long to settle for double precision; remove extremely rare exits")
        return matrix, solve

    def _values(self, plan: Array, settling: Array) -> Array:
        """A plan's expected cost of settling, from each node. A second solve refines it."""
        matrix, solve = self._system(plan)
        ends = np.where(plan == SETTLE, settling, 0.0)
        values = solve(ends)
        return values + solve(ends - matrix @ values)

    def arrivals(self, plan: Array, start: Array) -> Array:
        """How often a plan enters each node."""
        _, solve = self._system(plan)
        return solve(np.bincount(self.node, start, self.size), transposed=True)

    def bound(self, values: Array, settling: Array) -> Array:
        """The lower bounds by node that `values` prove, once lowered to respect every move and every settling cost.

        If they would have to fall by more than a solver's slack, the bound is just the least settling cost.
        """
        nodes, moves = self.safe(np.isfinite(settling))
        if not nodes.any():
            return np.full(self.size, np.inf)
        least = settling.min()
        if self.components.count > 1:
            given = np.where(nodes, np.clip(values, least, settling), 0.0)
            lowered = self._lowered(given, moves, scale=np.abs(settling[np.isfinite(settling)]).max())
            if lowered is not None:
                return np.where(nodes, lowered, np.inf)
        return np.where(nodes, least, np.inf)

    def _lowered(self, given: Array, moves: Array, scale: float) -> Array | None:
        """Values just below those given, on which no move improves; None if value iteration finds none."""
        values = given
        for _ in range(MOST_LOWERINGS):
            _, limit = self._backup(values, moves)
            if np.all(values <= limit + 32 * EPSILON * scale):
                return values
            values = np.minimum(values, limit)
            if np.any(values < given - SOLVER_SLACK * scale):
                return None
        return None

    def follow(self, plan: Array, choice: Array, settled: Array) -> Array:
        """A pair for each state: `choice` on the settled states, the planned moves, and the ways to both."""
        pairs = self.moves[plan[plan != SETTLE]]
        moving = self.mdp.pair_state[pairs]
        choice = choice.copy()
        choice[moving] = pairs
        targets = settled.copy()
        targets[moving] = True
        return self.components.router.lead(choice, targets)
