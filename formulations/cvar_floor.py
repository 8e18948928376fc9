"""The greatest steady-state mean with a floor on CVaR: one LP for each threshold. CVXPY.

CVaR_α ≥ floor holds when some η has  η - E[(η - reward)+] / α ≥ floor.  The feasible set is so a union of polytopes,
one for each reward level η, and need not be convex. For each level

    maximise    sum_{s,a} E[reward | s,a] x(s,a)
    subject to  sum_{s,a} E[(η - reward)+ | s,a] x(s,a) ≤ α (η - floor)
                x is an occupancy measure (the rows of steady_primal.py)

and keep the best of those that are feasible.
"""

import cvxpy as cp
import numpy as np

import varlp


def solve(mdp: varlp.MDP, alpha: float, floor: float) -> tuple[float, float]:
    """The greatest mean, or -inf if the floor cannot be met, and its threshold."""
    table = mdp.to_frame()
    pair = table.groupby(["state", "action"], sort=False).ngroup().to_numpy()
    chance, reward = table["probability"].to_numpy(), table["reward"].to_numpy()
    x = cp.Variable(pair.max() + 1, nonneg=True)
    flow = cp.multiply(chance, x[pair])  # by outcome
    balance = [
        cp.sum(cp.multiply(1.0 * (table["state"] == s).to_numpy() - (table["next_state"] == s).to_numpy(), flow)) == 0
        for s in mdp.states
    ]

    def best_at(level: float) -> float:
        shortfall = np.maximum(level - reward, 0) @ flow <= alpha * (level - floor)
        return cp.Problem(cp.Maximize(reward @ flow), [*balance, cp.sum(x) == 1, shortfall]).solve(solver="HIGHS")

    return max((best_at(level), level) for level in np.unique(reward))


if __name__ == "__main__":
    mean, threshold = solve(varlp.examples.maintenance(), alpha=0.2, floor=0)
    print(f"greatest mean = {mean:.4f}, at η = {threshold:g}")
