"""The best chance of arriving within a budget: the budget-augmented LP, for costs that are not negative. PuLP.

A node is (state, cost so far), and there are no stages. Flow leaves the LP when it arrives or passes the budget.

    maximise    sum_{s,c,a} P(arrive with c + cost ≤ budget | s,a) x(s,c,a)
    subject to  sum_a x(s,c,a) ≤ inflow to (s,c), plus 1 at (start, 0)
                x ≥ 0

The inequality lets flow give up, so a dead end or a free cycle needs no special care. The least VaR at α is the least
budget whose optimum reaches α.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable

import pulp

import varlp


def solve(mdp: varlp.MDP, start: Hashable, goal: Collection[Hashable], budget: float) -> float:
    problem = pulp.LpProblem("budget", pulp.LpMaximize)
    nodes, inflow, outflow, on_time = [(start, 0.0)], {(start, 0.0): [1]}, defaultdict(list), []
    for number, (state, spent) in enumerate(nodes):  # grows as nodes are met
        for choice, action in enumerate(mdp.actions_in(state)):
            x = problem.add_variable(f"x_{number}_{choice}", 0)
            outflow[state, spent].append(x)
            for to, p, cost in mdp.outcomes(state, action):
                node = to, round(spent + cost, 9)
                if node[1] <= budget and to in goal:
                    on_time.append(p * x)
                elif node[1] <= budget:
                    nodes += [node] * (node not in inflow)
                    inflow.setdefault(node, []).append(p * x)
    for node in nodes:
        problem += pulp.lpSum(outflow[node]) <= pulp.lpSum(inflow[node])
    problem.setObjective(pulp.lpSum(on_time))
    problem.solve(pulp.HiGHS(msg=False))
    return problem.objective.value() or 0.0


if __name__ == "__main__":
    for minutes in (25, 30, 35, 40):
        print(f"best P(minutes ≤ {minutes}) = {solve(varlp.examples.route(side=4), (0, 0), {(3, 3)}, minutes):.4f}")
