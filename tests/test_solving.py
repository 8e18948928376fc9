"""Certificates, evaluation, numerically hard chains, limits and bad arguments."""

import _thread
import dataclasses
import math
import threading

import numpy as np
import pytest
from conftest import small
from scipy import sparse, stats

import varlp
from varlp import MDP, ConditionalValueAtRisk, Mean, ModelError, Probability, ValueAtRisk
from varlp.results.user_policy import as_policy
from varlp.settings.steady.stationary import stationary

SCOPES = [{}, {"horizon": 6, "start": "good"}]


def with_proofs(solution, change):
    evidence = solution.certificate.evidence
    spoiled = dataclasses.replace(evidence, proofs=tuple(map(change, evidence.proofs)))
    return dataclasses.replace(solution, certificate=dataclasses.replace(solution.certificate, evidence=spoiled))


@pytest.mark.parametrize("backend", ["highs", "highs-plain"])
@pytest.mark.parametrize("scope", SCOPES)
def test_a_certificate_fails_when_anything_is_spoiled(machine, scope, backend):
    found = varlp.maximize(machine, ValueAtRisk(0.1), backend=backend, **scope)
    assert varlp.verify(machine, found).holds and found.certificate.independent
    reckless = as_policy(machine, {"good": "push", "worn": "service"})
    assert "the policy reaches" in str(varlp.verify(machine, dataclasses.replace(found, policy=reckless)))
    worse = varlp.evaluate(machine, reckless, **scope).value_at_risk(0.1)
    modest = dataclasses.replace(found, policy=reckless, value=worse, bounds=(worse, worse))
    assert "does not rule out" in str(varlp.verify(machine, modest))
    rng = np.random.default_rng(0)
    for spoil in (np.zeros_like, lambda table: table + rng.normal(0, 3, table.shape), lambda table: table * np.nan):
        spoiled = with_proofs(
            found, lambda proof, f=spoil: dataclasses.replace(proof, potentials=list(map(f, proof.potentials)))
        )
        assert "does not rule out" in str(varlp.verify(machine, spoiled))
    better = machine.to_frame()
    better.loc[better["action"] == "service", "reward"] = 9
    assert not varlp.verify(MDP.from_table(better), found).holds


def test_spoiled_multipliers_and_broken_constraints_fail(machine):
    found = varlp.maximize(machine, Mean(), subject_to={"labour": Mean("labour") <= 0.5})
    for factor in (0, -1, 3):
        spoiled = with_proofs(
            found, lambda proof, f=factor: dataclasses.replace(proof, multipliers=proof.multipliers * f)
        )
        assert not varlp.verify(machine, spoiled).holds
    free = dataclasses.replace(found, policy=varlp.maximize(machine, Mean()).policy)
    assert "breaks 'labour'" in str(varlp.verify(machine, free))


def test_a_multichain_dual_cannot_promise_more_than_a_move_gives():
    mdp = small("two-closed-classes")
    found = varlp.maximize(mdp, ValueAtRisk(0.4), start="pilot")
    safe = as_policy(mdp, {"pilot": "safe"})
    claim = dataclasses.replace(found, policy=safe, value=2.0, bounds=(2.0, 2.0))
    forged = with_proofs(claim, lambda proof: dataclasses.replace(proof, potentials=[np.zeros(5), np.ones(5)]))
    assert not varlp.verify(mdp, forged).holds


def test_evaluate_takes_every_form_of_policy(machine):
    forms = [{"good": "ease", "worn": "push"}, ["ease", "push", "repair"], np.eye(4)[[1, 0, 3]]]
    for policy in (*forms, lambda state: forms[1][machine.states.index(state)]):
        law = varlp.evaluate(machine, policy)
        assert law.values.tolist() == [-6, 6, 8] and law.probabilities == pytest.approx(np.array([1, 8, 4]) / 13)
    history = small("needs-history")
    law = varlp.evaluate(
        history, lambda s, t, total: ["play", "hold" if total else "gamble"][t], horizon=2, start="first"
    )
    assert (law.values.tolist(), law.probabilities.tolist()) == ([-10, 10], [0.25, 0.75])
    for bad, message in [
        ({"good": "ease"}, "no action for state 'worn'"),
        ({"good": "repair", "worn": "push"}, "not allowed"),
        ({"good": {"ease": 0.5}, "worn": "push"}, "sum to 0.5"),
        (3, "cannot read this policy"),
    ]:
        with pytest.raises(ModelError, match=message):
            varlp.evaluate(machine, bad)
    with pytest.raises(ModelError, match="depends on the start"):
        varlp.evaluate(small("two-closed-classes"), {"pilot": "bold"})


def test_a_total_of_coin_flips_is_binomial_and_keeps_its_far_tail():
    coin = MDP.from_table([("s", "flip", "s", 0.3, 0.1), ("s", "flip", "s", 0.7, 0)])
    law = varlp.evaluate(coin, ["flip"], horizon=1000)
    assert law.values.tolist() == [k / 10 for k in range(1001)]
    for alpha in (1e-40, 0.05, 0.5, 0.999):
        assert varlp.maximize(coin, ValueAtRisk(alpha), horizon=1000).value == stats.binom.ppf(alpha, 1000, 0.3) / 10
    assert varlp.minimize(small("rare-loss"), ValueAtRisk(0), horizon=50).value == -50_000  # with probability 1e-600


def test_the_distribution_functions_on_four_outcomes():
    law = varlp.Distribution(np.arange(1.0, 5), np.full(4, 0.25))
    assert [law.value_at_risk(alpha) for alpha in (0, 0.25, 0.5, 0.51, 1)] == [1, 1, 2, 3, 4]
    assert (law.conditional_value_at_risk(0.5), law.conditional_value_at_risk(0.75, "upper"), law.mean()) == (
        1.5,
        4,
        2.5,
    )
    assert law.cdf(np.array([0, 2 - 1e-15, 2.5, 9])).tolist() == [0, 0.5, 0.5, 1]


@pytest.mark.parametrize("scope", [*SCOPES, {"discount": 0.8, "start": "good", "resolution": 0.01}])
def test_simulation_is_seeded_and_agrees_with_evaluation(machine, scope):
    found = varlp.maximize(machine, ValueAtRisk(0.2), subject_to=Mean("labour") <= (0.9 if scope else 0.3), **scope)
    scope = {name: value for name, value in scope.items() if name != "resolution"}
    first, again, other = (
        varlp.simulate(machine, found.policy, runs=4000, steps=100, seed=seed, **scope) for seed in (1, 1, 2)
    )
    assert first.mean() == again.mean() != other.mean()
    law = found.distribution
    assert np.all(first.cdf(law.values) <= law.cdf(law.values) + 0.03)
    assert np.all(first.cdf(law.values + law.rounding[1]) >= law.cdf(law.values) - 0.03)


def test_a_start_distribution():
    mdp = small("two-closed-classes")
    assert varlp.maximize(mdp, Mean(), start={"hit": 0.25, "flop": 0.75}).value == pytest.approx(1.75)
    assert varlp.maximize(mdp, ValueAtRisk(0.8), start={"hit": 0.25, "flop": 0.75}, horizon=3).value == 30


def test_a_decided_run_follows_the_best_mean():
    table = [("s", "a-poor", "s", 1, 1), ("s", "b-rich", "s", 0.5, 0), ("s", "b-rich", "s", 0.5, 9)]
    for backend in ("highs", "highs-plain", "quantile"):
        found = varlp.maximize(MDP.from_table(table), ValueAtRisk(0.01), horizon=3, backend=backend)
        assert found.value == 3 and found.policy.probabilities("s", 0) == {"a-poor": 1}
        found = varlp.maximize(MDP.from_table(table), ValueAtRisk(0.2), horizon=3, backend=backend)
        assert found.policy.probabilities("s", 2, 18) == {"b-rich": 1}


def test_from_a_given_policy_the_search_is_the_papers(microgrid):
    found = varlp.maximize(microgrid, ValueAtRisk(0.1), initial_policy=lambda state: microgrid.actions_in(state)[-1])
    steps = [step for step in found.trace if step.probability < 0.1]
    assert found.value == -1.6 and len(steps) > 3
    assert all(later.target == earlier.value > earlier.target for earlier, later in zip(steps, steps[1:]))


def test_the_trace_says_who_solved(machine):
    methods = {
        b: varlp.maximize(machine, ValueAtRisk(0.1), backend=b).trace[0] for b in ("highs", "highs-plain", "dense")
    }
    assert [step.method for step in methods.values()] == ["dp, confirmed by highs", "highs-plain", "dp"]
    assert (methods["highs"].rows, methods["highs"].columns, methods["highs"].iterations) == (4, 5, 0)


def test_cross_check_can_agree_and_disagree(machine):
    result = varlp.cross_check(machine, ValueAtRisk(0.1), horizon=5, start="good")
    assert result.agree and list(result.solutions) == ["highs-plain", "dense"]
    assert varlp.cross_check(machine, Mean(), "min", subject_to=Mean("labour") >= 0.3).agree
    result.solutions["dense"] = varlp.maximize(machine, ValueAtRisk(0.1))
    assert not result.agree and "DISAGREE" in str(result)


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 10**9}, "1,000,000,000 stages .* GB.*shorter horizon"),
        ({"discount": 0.9999999}, "stages"),
        ({"discount": 0.9, "resolution": 1e-12}, "GB.*coarser resolution"),
        ({"horizon": 3000, "backend": "highs-plain"}, "whole LP.*GB.*backend='highs'"),
    ],
)
def test_too_large_is_refused_with_a_size_and_a_remedy(options, message):
    with pytest.raises(varlp.LimitError, match=message):
        varlp.maximize(varlp.examples.random_finite(), ValueAtRisk(0.1), start=0, **options)


@pytest.mark.parametrize("backend", ["highs-plain", "scipy"])
def test_a_time_out_reports_bounds_that_hold(microgrid, backend):
    with pytest.raises(varlp.LimitError, match="time limit") as caught:
        varlp.maximize(microgrid, ValueAtRisk(0.1), backend=backend, time_limit=0.6)
    low, high = caught.value.bounds
    assert -math.inf < low <= -1.6 <= high < math.inf


def test_ctrl_c_stops_highs_and_progress_is_reported(microgrid):
    lines = []
    threading.Timer(1.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        varlp.minimize(microgrid, Probability(at_most=-1.6), backend="highs-plain", progress=lines.append)
    assert any("HiGHS on 1,117 rows" in line for line in lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "god"}, "unknown start state 'god'; did you mean 'good'"),
        ({"start": {"good": 0.5}}, "start: probabilities sum to 0.5"),
        ({"horizon": 3}, "depends on the start"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"discount": 1}, "no finite total"),
        ({"discount": -0.1}, "from 0 to 1"),
        ({"backend": "gurobi"}, "unknown backend"),
        ({"backend": "quantile"}, "give a horizon"),
        ({"search": "newton"}, "unknown search"),
        ({"horizont": 3}, "did you mean 'horizon'"),
        ({"resolution": 0}, "positive step"),
        ({"time_limit": -1}, "number of seconds"),
        ({"solver_options": {"speed": 11}}, "does not accept the option"),
        ({"terminal_reward": {"good": 1}}, "needs a horizon"),
    ],
)
def test_bad_arguments(machine, options, message):
    with pytest.raises(ModelError, match=message):
        varlp.maximize(machine, ValueAtRisk(0.1), **options)


@pytest.mark.parametrize("alpha", [-0.1, 1.5, math.nan, "0.1", None])
def test_bad_alpha(alpha):
    with pytest.raises(ModelError, match="alpha is"):
        ValueAtRisk(alpha)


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
