"""Totals until a goal, against value iteration on (state, total) and against every stationary policy."""

import itertools
import math
import random

import brute
import numpy as np
import pytest
from brute import seeds

import varlp
from varlp import MDP, ConditionalValueAtRisk, Mean, ModelError, Probability, ValueAtRisk

BACKENDS = ["highs", "dense", "highs-plain", "highs:whole"]
GOAL, TRIP = 4, {"start": 0, "until": 4}


def maze(seed, costs=(0, 0, 1, 2, 3)):
    """Rich in free cycles and ties; state 3 is often a dead end."""
    rng, splits = random.Random(seed), [[1], [0.5, 0.5], [0.25, 0.75], [0.5, 0.25, 0.25]]
    table = {
        state: {
            action: [
                (rng.choice([0, 1, 2, 3, 4, 4]), p, rng.choice(costs), {"toll": rng.randint(0, 2)})
                for p in rng.choice(splits)
            ]
            for action in "abc"[: rng.randint(1, 3)]
        }
        for state in range(5)
    }
    return table | ({3: {"a": [(3, 1, rng.choice(costs), {"toll": 0})]}} if seed % 3 == 0 else {})


def on_time(table, budget, choose=None, toll=math.inf):
    """The best chance of arriving within the budget, or that of choose(state, spent) -> {action: probability}."""
    nodes, value = [(0, 0, 0)], {(0, 0, 0): 0.0}
    moves = {}
    for node in nodes:
        state, spent, paid = node
        moves[node] = []
        for action, share in (dict.fromkeys(table[state], 1) if choose is None else choose(*node)).items():
            ahead = [
                ((to, round(spent + c, 9), paid + extra["toll"] * (toll < math.inf)), p)
                for to, p, c, extra in table[state][action]
            ]
            moves[node].append((share, [(to, p) for to, p in ahead if to[1] <= budget and to[2] <= toll]))
            for to, _ in moves[node][-1][1]:
                nodes += [to] * (to not in value and to[0] != GOAL)
                value.setdefault(to, float(to[0] == GOAL))
    for _ in range(5000):
        before = dict(value)
        for node in reversed(nodes):
            values = [share * sum(p * value[to] for to, p in ahead) for share, ahead in moves[node]]
            value[node] = max(values) if choose is None else sum(values)
        if max(abs(value[node] - before[node]) for node in nodes) < 1e-15:
            break
    return value[0, 0, 0]


def follows(policy):
    return lambda state, spent, _: policy.probabilities(state, 0, spent)


def least_mean(table):
    """Over the stationary policies that surely arrive."""
    best = math.inf
    for choice in itertools.product(*(table[state] for state in range(4))):
        chain, cost = np.zeros((5, 5)), np.zeros(5)
        for state, action in enumerate(choice):
            for to, p, c, _ in table[state][action]:
                chain[state, to], cost[state] = chain[state, to] + p, cost[state] + p * c
        visits, power = np.eye(5), chain
        for _ in range(30):
            visits, power = visits + power @ visits, power @ power
        best = min(best, visits[0] @ cost) if visits[0, GOAL] > 1 - 1e-9 else best
    return best


@pytest.mark.parametrize("seed", seeds(24))
def test_quantiles_and_probabilities(seed, both_paths):
    table, backend = maze(seed), BACKENDS[seed % 4]
    mdp, mirrored = (
        brute.model(table),
        brute.model({s: {a: [(t, p, -c) for t, p, c, _ in o] for a, o in row.items()} for s, row in table.items()}),
    )
    assert varlp.maximize(mdp, Probability(at_most=3), **TRIP, backend=backend).value == pytest.approx(
        on_time(table, 3), abs=1e-9
    )
    for alpha in (0.25, 0.5, 0.9):
        try:
            found = varlp.minimize(mdp, ValueAtRisk(alpha), **TRIP, backend=backend)
        except ModelError as error:
            assert "arriv" in str(error) and on_time(table, 40) < alpha
            continue
        assert found.exact and varlp.verify(mdp, found).holds
        assert on_time(table, found.value, follows(found.policy)) >= alpha - 1e-9
        assert found.value == 0 or on_time(table, found.value - 1) < alpha - 1e-10
        assert (
            found.distribution.value_at_risk(alpha)
            == found.value
            == varlp.evaluate(mdp, found, **TRIP).value_at_risk(alpha)
        )
        assert varlp.maximize(mirrored, ValueAtRisk(1 - alpha + 1e-6), **TRIP).value == -found.value


@pytest.mark.parametrize("seed", seeds(8))
def test_totals_that_move_in_threes(seed, both_paths):
    table = {
        state: {a: [(to, p, 3 * c + (to == GOAL), extra) for to, p, c, extra in ways] for a, ways in row.items()}
        for state, row in maze(seed).items()
    }
    mdp = brute.model(table)
    for budget in range(9, 13):
        found = varlp.maximize(mdp, Probability(at_most=budget), **TRIP, backend="dense")
        assert found.value == pytest.approx(on_time(table, budget), abs=1e-9)
        assert on_time(table, budget, follows(found.policy)) == pytest.approx(found.value, abs=1e-9)
    if on_time(table, 40) > 0.8:
        value = varlp.minimize(mdp, ValueAtRisk(0.8), **TRIP).value
        assert on_time(table, value - 1) < 0.8 <= on_time(table, value) + 1e-9


@pytest.mark.parametrize("seed", seeds(24))
def test_means_and_cvar(seed):
    table = maze(seed)
    mdp, least = brute.model(table), least_mean(table)
    if least == math.inf:
        with pytest.raises(ModelError, match="best chance of arriving"):
            varlp.minimize(mdp, Mean(), **TRIP)
        return
    assert varlp.minimize(mdp, Mean(), **TRIP, backend=BACKENDS[seed % 4]).value == pytest.approx(least, abs=1e-7)
    assert varlp.minimize(mdp, ConditionalValueAtRisk(0, "upper"), **TRIP).value == pytest.approx(least, abs=1e-6)
    found = varlp.minimize(mdp, ConditionalValueAtRisk(0.7, "upper"), **TRIP, backend=BACKENDS[seed % 4])

    mirrored = brute.model(
        {s: {a: [(t, p, -c) for t, p, c, _ in o] for a, o in row.items()} for s, row in table.items()}
    )
    assert varlp.maximize(mirrored, ConditionalValueAtRisk(0.3), **TRIP).value == pytest.approx(-found.value, abs=1e-6)

    def excess(threshold):  # the least mean on a model that counts the cost up to the threshold
        def ways(node):
            row = {} if node[0] == GOAL else table[node[0]]
            return {
                a: [((t, min(node[1] + c, threshold)), p, max(node[1] + c - threshold, 0)) for t, p, c, _ in o]
                for a, o in row.items()
            }

        return varlp.minimize(
            MDP.from_function(ways, [(0, 0)], absorbing=True), Mean(), start=(0, 0), until=lambda node: node[0] == GOAL
        ).value

    assert found.value == pytest.approx(min(eta + excess(eta) / 0.3 for eta in range(int(found.value) + 2)), abs=1e-6)


@pytest.mark.parametrize("seed", seeds(10))
def test_costs_on_no_grid_get_a_bracket_that_holds(seed):
    table = maze(seed, (0.5, math.e / 2, math.pi / 3, 0))
    if on_time(table, 8) < 0.6:
        return
    found = varlp.minimize(brute.model(table), ValueAtRisk(0.6), **TRIP, gap=0.02)
    low, high = found.bounds
    assert on_time(table, high + 1e-7, follows(found.policy)) >= 0.6 - 1e-9 and found.gap <= 0.02
    assert low <= 0 or on_time(table, low - 1e-7) < 0.6


@pytest.mark.parametrize("seed", seeds(16))
def test_a_constraint_on_a_second_total(seed):
    table = maze(seed, (1, 2, 3))
    mdp, untimed = (
        brute.model(table),
        {s: {a: [(t, p, 0, e) for t, p, _, e in o] for a, o in row.items()} for s, row in table.items()},
    )
    cheapest = on_time(untimed, 0, toll=2)
    assert varlp.maximize(mdp, Probability(at_most=2, of="toll"), **TRIP).value == pytest.approx(cheapest, abs=1e-9)
    if cheapest < 0.45:
        return
    limit = Probability(at_most=2, of="toll") >= cheapest - 0.02
    found, whole = (
        varlp.minimize(mdp, ValueAtRisk(0.4), **TRIP, subject_to=limit, backend=b)
        for b in ("highs:decomposition", "highs-plain")
    )
    assert found.exact and found.value == whole.value and varlp.verify(mdp, found).holds
    assert varlp.evaluate(mdp, found, **TRIP, of="toll").cdf(2) >= cheapest - 0.02 - 1e-8
    assert varlp.simulate(mdp, found, **TRIP, of="toll", steps=5).cdf(2) >= cheapest - 0.05
    with pytest.raises(varlp.InfeasibleError):
        varlp.minimize(mdp, ValueAtRisk(0.4), **TRIP, subject_to=Probability(at_most=2, of="toll") >= cheapest + 0.001)


@pytest.mark.parametrize("seed", seeds(12))
def test_a_long_horizon_agrees_on_rewards_of_both_signs(seed):
    rng = random.Random(seed)
    ways = {
        s: {a: [(GOAL, 0.6, rng.randint(-3, 3)), (rng.randrange(4), 0.4, rng.randint(-2, 2))] for a in "ab"}
        for s in range(4)
    }
    mdp, solve = MDP.from_function(ways.get, range(5), absorbing=True), brute.optimize(["max", "min"][seed % 2])
    low, high = solve(mdp, ValueAtRisk(0.31), **TRIP).bounds
    assert low <= solve(mdp, ValueAtRisk(0.31), **TRIP, horizon=40).value <= high <= low + 1
    assert solve(mdp, Mean(), **TRIP).value == pytest.approx(solve(mdp, Mean(), **TRIP, horizon=40).value, abs=1e-9)
