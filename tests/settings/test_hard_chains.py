"""Numerically hard chains, against closed forms."""

import numpy as np
import pytest
from conftest import small
from scipy import sparse, stats

import varlp
from varlp import MDP, ConditionalValueAtRisk, Mean, ValueAtRisk
from varlp.settings.steady.stationary import stationary


def test_a_total_of_coin_flips_is_binomial_and_keeps_its_far_tail():
    coin = MDP.from_table([("s", "flip", "s", 0.3, 0.1), ("s", "flip", "s", 0.7, 0)])
    law = varlp.evaluate(coin, ["flip"], horizon=1000)
    assert law.values.tolist() == [k / 10 for k in range(1001)]
    for alpha in (1e-40, 0.05, 0.5, 0.999):
        assert varlp.maximize(coin, ValueAtRisk(alpha), horizon=1000).value == stats.binom.ppf(alpha, 1000, 0.3) / 10
    assert varlp.minimize(small("rare-loss"), ValueAtRisk(0), horizon=50).value == -50_000  # with probability 1e-600


@pytest.mark.parametrize("size", [30, 400])
def test_stationary_distribution_across_a_barrier_that_lu_cannot_see(size):
    up = np.where(np.arange(size - 1) < size // 2, 0.2, 0.4)
    down = np.where(np.arange(size - 1) < size // 2, 0.4, 0.2)
    moves = sparse.diags_array([down, up], offsets=[-1, 1])
    chain = sparse.csr_array(moves + sparse.diags_array(1 - moves.sum(axis=1)))
    expected = np.cumprod(np.append(1.0, up / down))
    assert stationary(chain) == pytest.approx(expected / expected.sum(), rel=1e-9, abs=0)


def test_rare_moves_decide_the_steady_state():
    rare = 1e-12
    table = [("up", "run", "up", 1 - rare, 1), ("up", "run", "down", rare, 1)]
    table += [
        ("down", action, *move, 0)
        for action, p in (("wait", rare), ("fix", 3 * rare))
        for move in (("up", p), ("down", 1 - p))
    ]
    assert varlp.maximize(MDP.from_table(table), Mean()).value == pytest.approx(0.75, abs=1e-9)
    assert [varlp.maximize(MDP.from_table(table), ValueAtRisk(alpha)).value for alpha in (0.25, 0.2501)] == [0, 1]
    assert [varlp.maximize(small("rare-loss"), ValueAtRisk(alpha)).value for alpha in (0, 1e-13, 1e-11)] == [0, 0, 1]


def test_an_exact_tie_in_a_slowly_mixing_queue():
    # With a band of n states served at the normal rate, the best share of bad steps is 15 / (n + 15): 1/10 at n = 135.
    found = varlp.maximize(varlp.examples.queue(10_000), ValueAtRisk(0.1))
    assert found.exact and found.value == pytest.approx(-1 - 10 * 135 / 9999)
    assert {step.target: step.probability for step in found.trace}[found.value] == pytest.approx(0.1, abs=1e-11)


def test_a_long_gamblers_ruin():
    def gamble(n):
        return {"stop": [(n, 1, n // 5000)]} if n in (0, 5000) else {"bet": [(n - 1, 0.5, 0), (n + 1, 0.5, 0)]}

    assert varlp.maximize(MDP.from_function(gamble, [1500]), Mean(), start=1500).value == pytest.approx(0.3, abs=1e-9)


def test_discounted_means_and_brackets_against_closed_forms(machine):
    chain = np.array([[0.5, 0.5, 0], [0, 0.75, 0.25], [1, 0, 0]])
    found = varlp.maximize(machine, Mean(), discount=0.9, start="good")
    assert found.exact and found.value == pytest.approx(np.linalg.solve(np.eye(3) - 0.9 * chain, [10, 8, -6])[0])
    coin = MDP.from_table(
        [("s", "flip", "s", 0.5, 0), ("s", "flip", "s", 0.5, 1)]
    )  # halving makes the total uniform on [0, 2]
    for solve in (varlp.maximize, varlp.minimize):
        low, high = solve(coin, ValueAtRisk(0.3), discount=0.5).bounds
        assert low <= 0.6 <= high <= low + 0.001
    low, high = varlp.maximize(coin, ConditionalValueAtRisk(0.3), discount=0.5).bounds
    assert low <= 0.3 <= high <= low + 0.01
    assert "sure to reach" in str(varlp.maximize(coin, ValueAtRisk(0.3), discount=0.5))


def test_a_class_behind_a_vanishing_probability_does_not_blur_the_proof():
    table = [
        ("a", "wait", "a", 1 - 1e-19, 1),
        ("a", "wait", "b", 1e-19, 1),
        ("b", "back", "a", 1, 0),
        ("b", "stay", "b", 1, 2),
    ]
    for solve, expected in ((varlp.maximize, 2), (varlp.minimize, 1)):
        found = solve(MDP.from_table(table), Mean())
        assert found.exact and found.value == expected
