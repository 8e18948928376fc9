"""The least expected cost until a goal: the stochastic shortest path LP. CVXPY.

x(s,a) is the expected number of times that a is taken in s. One unit of flow enters at the start, and leaves at the
goal.

    minimise    sum_{s,a} E[cost | s,a] x(s,a)
    subject to  sum_a x(j,a) - sum_{s,a} P(j | s,a) x(s,a) = 1 if j is the start, else 0       for j outside the goal
                x ≥ 0

It is infeasible if no policy surely arrives, and unbounded if a cycle has a negative cost. The dual of row j is the
cost to go from j, wherever there is flow.
"""

from collections.abc import Collection, Hashable

import cvxpy as cp
import numpy as np

import varlp


def solve(mdp: varlp.MDP, start: Hashable, goal: Collection[Hashable]) -> tuple[float, dict[tuple, float]]:
    """The least expected cost, and the uses of each pair."""
    row = {state: number for number, state in enumerate(s for s in mdp.states if s not in goal)}
    pairs = [(s, a) for s in row for a in mdp.actions_in(s)]
    flow, cost = np.zeros((len(row), len(pairs))), np.zeros(len(pairs))
    for column, (state, action) in enumerate(pairs):
        flow[row[state], column] = 1
        for to, p, paid in mdp.outcomes(state, action):
            cost[column] += p * paid
            if to in row:
                flow[row[to], column] -= p
    x = cp.Variable(len(pairs), nonneg=True)
    least = cp.Problem(cp.Minimize(cost @ x), [flow @ x == np.eye(len(row))[row[start]]]).solve(solver="HIGHS")
    return least, {pair: uses for pair, uses in zip(pairs, x.value) if uses > 0}


if __name__ == "__main__":
    minutes, used = solve(varlp.examples.route(side=4), (0, 0), {(3, 3)})
    print(f"least expected minutes = {minutes:.4f}, by {list(used)}")
