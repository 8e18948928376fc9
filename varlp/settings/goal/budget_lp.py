"""The budget-augmented LP.

    flow[s, z]:  sum_a x(s, z, a) - inflow = start(s) if z = 0, else 0            dual: value

Nodes are the live states with their accumulated reward z. Once X's side of every threshold is decided, z is "high" or
"low". Flow that enters the goal or a dead end leaves the LP, and its column carries the cost of X.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, members
from varlp._util.clock import tick
from varlp._util.types import UserInput
from varlp.lp.program import Basis, Block
from varlp.measures.costs import Cost
from varlp.measures.payoff import Payoff
from varlp.model import MDP
from varlp.model.mdp import labels_at
from varlp.results.policy import HistoryPolicy, Policy
from varlp.results.rules import Rules
from varlp.settings.goal.budget_pass import Window
from varlp.settings.occupancy import Occupancy
from varlp.tolerances import NEGLIGIBLE_FLOW


class BudgetOccupancy(Occupancy):
    """`fallback` is a policy that ends and avoids `never`, for nodes without flow."""

    def __init__(
        self,
        mdp: MDP,
        window: Window,
        start: Array,
        never: Cost | None,
        direction: int,
        fallback: HistoryPolicy,
        compact: bool,
    ) -> None:
        self._mdp, self._window, self._direction, self._fallback = mdp, window, direction, fallback
        layout, self._beyond = window.layout, window.top + 1
        n, starts = len(layout.states), np.flatnonzero(start)
        first_levels = np.minimum(layout.height[starts], self._beyond).astype(np.int64)
        begun = layout.position[starts] < n
        keys = self._explored(((first_levels - window.bottom) * n + layout.position[starts])[begun])
        self._level, self._state = keys // max(n, 1) + window.bottom, keys % max(n, 1)
        self._node, self._pair = members(layout.first_pair, self._state)
        self._started = start[starts], layout.position[starts], layout.height[starts]
        if never is not None:
            safe = self._ending_cost(never, self._node, self._pair) == 0
            self._node, self._pair = self._node[safe], self._pair[safe]
        column, term, level = self._moves(self._node, self._pair)
        on = layout.target[term] < n
        row = np.searchsorted(keys, (np.minimum(level, self._beyond) - window.bottom) * n + layout.target[term])
        inflow = sparse.csr_array((layout.weight[term][on], (column[on], row[on])), shape=(len(self._pair), len(keys)))
        rows = np.searchsorted(keys, (first_levels - window.bottom) * n + layout.position[starts])
        self.rhs = np.bincount(rows[begun], start[starts][begun], len(keys))
        self.row_blocks = (Block("flow", len(keys), lambda: self._labels(np.arange(len(keys))), "value"),)
        self.column_blocks = (Block("x", len(self._pair), lambda: self._labels(self._node, self._actions())),)
        self._assemble((self._node, np.arange(len(self._node))), inflow, compact)

    def _explored(self, frontier: Array) -> Array:
        """The reachable nodes, as (level - bottom) * n + position."""
        layout, bottom, n = self._window.layout, self._window.bottom, len(self._window.layout.states)
        seen = np.zeros((self._beyond - bottom + 1) * n, bool)
        while len(frontier):
            tick("building the LP")
            seen[frontier] = True
            node, term = members(layout.first_term[layout.first_pair], frontier % n)
            level = np.minimum(frontier[node] // n + layout.shift[term], self._beyond - bottom)
            frontier = np.unique((level * n + layout.target[term])[layout.target[term] < n])
            frontier = frontier[~seen[frontier]]
        return np.flatnonzero(seen)

    def _moves(self, node: Array, pair: Array) -> tuple[Array, Array, Array]:
        column, term = members(self._window.layout.first_term, pair)
        return column, term, self._level[node[column]] + self._window.layout.shift[term]

    def _paid(self, cost: Cost, position: Array, level: Array) -> Array:
        """On getting to a position at a level. Beyond the window X's cost is linear, so it is paid as it accrues."""
        window, n = self._window, len(self._window.layout.states)
        paid = window.slope(cost, self._beyond) * np.maximum(level - self._beyond, 0)
        paid = paid + np.where(position == n, cost.payoff(window.totals(np.minimum(level, self._beyond))), 0.0)
        return np.where(position > n, cost.payoff(np.array([-self._direction * np.inf]))[0], paid)

    def _ending_cost(self, cost: Cost, node: Array, pair: Array) -> Array:
        layout, (column, term, level) = self._window.layout, self._moves(node, pair)
        return np.bincount(column, layout.weight[term] * self._paid(cost, layout.target[term], level), len(pair))

    def _coefficients(self, cost: Cost) -> Array:
        own = self._ending_cost(cost, self._node, self._pair)
        return own if cost.per_use is None else own + cost.per_use[self._window.layout.pairs[self._pair]]

    def constant(self, cost: Cost) -> float:
        chance, position, level = self._started
        return cost.constant + float(chance @ self._paid(cost, position, level))

    def prices(self, payoff: Payoff) -> bool:
        start = np.zeros(self._mdp.n_states)
        start[self._window.layout.height.argmin()] = 1
        return Window(self._window.layout, self._window.tally, start, payoff).top <= self._window.top

    def _accumulated(self) -> Array:
        layout = self._window.layout
        return self._window.totals(self._level - layout.height[layout.states[self._state]])

    def _actions(self) -> Array:
        return self._mdp.pair_action[self._window.layout.pairs[self._pair]]

    def _labels(self, nodes: Array, actions: Array | None = None) -> dict[str, list[UserInput]]:
        layout = self._window.layout
        decided, name = (self._level[nodes] == self._beyond).tolist(), "high" if layout.sign > 0 else "low"
        totals = [name if over else total for over, total in zip(decided, self._accumulated()[nodes].tolist())]
        labels = {"state": labels_at(self._mdp.states, layout.states[self._state[nodes]]), "accumulated": totals}
        return labels if actions is None else labels | {"action": labels_at(self._mdp.actions, actions)}

    def _chosen_by(self, policy: Policy) -> Array:
        """By column: whether a deterministic policy takes it."""
        assert isinstance(policy, HistoryPolicy) and policy.tail is not None
        rule = policy.tail.find(self._window.layout.states[self._state], policy.tally.settled(self._accumulated()))[0]
        return self._actions() == policy.tail.action[rule][self._node]

    def _policy(self, x: Array, indifferent: bool) -> Policy:
        layout, flow = self._window.layout, np.where(x > NEGLIGIBLE_FLOW, x, 0.0)
        if indifferent:
            flow[self._level[self._node] == self._beyond] = 0.0
        idle = np.bincount(self._node, flow, len(self._state)) == 0
        flow[idle[self._node] & self._chosen_by(self._fallback)] = 1.0
        node, tail = self._node[flow > 0], self._fallback.tail
        assert tail is not None
        lower = np.where((self._level == self._beyond) & (layout.sign < 0), -np.inf, self._accumulated())
        fallback = tail.action[np.searchsorted(tail.state, np.arange(self._mdp.n_states))]
        rules = Rules.from_flows(
            layout.states[self._state[node]], lower[node], self._actions()[flow > 0], flow[flow > 0], fallback
        )
        return HistoryPolicy.of_stages(self._mdp, [], self._window.tally, rules)

    def _basis(self, policy: Policy) -> Basis:
        return Basis(self._chosen_by(policy), np.zeros(len(self._state), bool))
