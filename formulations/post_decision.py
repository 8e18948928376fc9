"""The steady-state LP in post-decision form. PuLP.

Pairs with the same distribution of next states share a *draw* d. Sending their flow through one column w(d) lists each
distribution once, which takes an inventory from (pairs × demands) non-zeros to (pairs + stocks × demands).

    minimise    sum_{s,a} P(reward ≤ λ | s,a) x(s,a)
    subject to  w(d) = sum of x(s,a) over the pairs that lead to d
                sum_a x(s,a) = sum_d P(s | d) w(d)
                sum x = 1,   x ≥ 0
"""

from collections import defaultdict

import pulp

import varlp


def solve(mdp: varlp.MDP, target: float) -> tuple[float, int]:
    """The least P(reward ≤ target), and the number of draws."""
    problem = pulp.LpProblem("post_decision", pulp.LpMinimize)
    leaving, drawing, arriving, risk = defaultdict(list), defaultdict(list), defaultdict(list), []
    for state in mdp.states:
        for action in mdp.actions_in(state):
            x, outcomes = problem.add_variable(f"x{len(risk)}", 0), mdp.outcomes(state, action)
            leaving[state].append(x)
            drawing[tuple((to, p) for to, p, _ in outcomes)].append(x)
            risk.append(sum(p for _, p, reward in outcomes if reward <= target) * x)
    for number, (draw, flows) in enumerate(drawing.items()):
        w = problem.add_variable(f"w{number}", 0)
        problem += w == pulp.lpSum(flows)
        for to, p in draw:
            arriving[to].append(p * w)
    for state in mdp.states:
        problem += pulp.lpSum(leaving[state]) == pulp.lpSum(arriving[state])
    problem += pulp.lpSum(x for flows in leaving.values() for x in flows) == 1
    problem.setObjective(pulp.lpSum(risk))
    problem.solve(pulp.HiGHS(msg=False))
    return problem.objective.value(), len(drawing)


if __name__ == "__main__":
    shop = varlp.examples.inventory(capacity=10, demand=4, fixed=5)
    least, draws = solve(shop, target=0)
    print(f"{shop.n_pairs} pairs share {draws} draws; least P(profit ≤ 0) = {least:.4f}")
