"""Searches, limits and bad arguments."""

import dataclasses
import math

import pytest
from conftest import small

import varlp
from varlp import MDP, Mean, ModelError, ValueAtRisk
from varlp.api import optimisation
from varlp.api.options import Keywords, Options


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
    assert [step.method for step in methods.values()] == ["highs from a crash basis", "highs-plain", "dp"]
    assert (methods["highs"].rows, methods["highs"].columns, methods["highs"].iterations) == (4, 5, 0)


def test_cross_check_can_agree_and_disagree(machine):
    result = varlp.cross_check(machine, ValueAtRisk(0.1), horizon=5, start="good")
    assert result.agree and list(result.solutions) == ["highs-plain", "dense"]
    assert varlp.cross_check(machine, Mean(), "min", subject_to=Mean("labour") >= 0.3).agree
    result.solutions["dense"] = varlp.maximize(machine, ValueAtRisk(0.1))
    assert not result.agree and "DISAGREE" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 10**9}, "1,000,000,000 stages .*shorter horizon"),
        ({"discount": 0.9999999}, "stages"),
        ({"discount": 0.9, "resolution": 1e-12}, "GB.*coarser resolution"),
        ({"horizon": 3000, "backend": "highs-plain"}, "whole LP.*GB.*backend='highs'"),
    ],
)
def test_too_large_is_refused_with_a_size_and_a_remedy(options, message):
    with pytest.raises(varlp.LimitError, match=message):
        varlp.maximize(varlp.examples.random_finite(), ValueAtRisk(0.1), start=0, **options)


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


def test_every_keyword_reaches_the_options(monkeypatch):
    names = [field.name for field in dataclasses.fields(Options)]
    assert set(names) - Keywords.__annotations__.keys() == {"confidence", "seed", "executor"}
    monkeypatch.setattr(optimisation, "solve", lambda *arguments: arguments[-1])
    for call in (varlp.maximize, varlp.minimize):
        assert vars(call(None, None, **{name: name for name in names})) == {name: name for name in names}
        assert call(None, None) == Options()
