"""Totals until a goal: known answers, warnings, errors, and every call that takes until=."""

import math

import numpy as np
import pytest
from conftest import reference

import varlp
from varlp import MDP, ConditionalValueAtRisk, Mean, ModelError, ModelWarning, Probability, ValueAtRisk

TRIP = MDP.from_table([("road", "drive", "road", 0.8, 1), ("road", "drive", "home", 0.2, 1)], absorbing=True)
RISKY = MDP.from_table([("road", "drive", "home", 0.9, 3), ("road", "drive", "ditch", 0.1, 1)], absorbing=True)


@pytest.mark.parametrize(
    ("name", "reward", "goal", "answers"),
    [
        ("coin2", "steps", "finished", (48, 96, 135.256239)),
        ("firewire", "time", "done", (138.25, 159, 159)),
        ("csma2-4", "time", "all_delivered", (75.650783, 88, 93.256272)),
        pytest.param("coin4", "steps", "finished", (192, 396, 549.009366), marks=pytest.mark.slow),
        ("wlan2", "cost", "sent", (7625, 7950, 7981.25)),
        pytest.param("wlan4", "time", "sent", (1325, 1650, 1681.25), marks=pytest.mark.slow),
    ],
)
def test_the_prism_benchmarks(name, reward, goal, answers):
    mdp = varlp.read(reference(f"goal/{name}.drn.gz"), reward=reward)
    found = [
        varlp.minimize(mdp, each, until=goal)
        for each in (Mean(), ValueAtRisk(0.9), ConditionalValueAtRisk(0.9, "upper"))
    ]
    assert [each.value for each in found] == pytest.approx(answers, abs=1e-6) and all(each.exact for each in found)


def test_a_route_with_a_toll_budget(tmp_path):
    roads, trip = varlp.examples.route(), {"start": (0, 0), "until": (14, 14)}
    assert varlp.minimize(roads, ValueAtRisk(0.95), **trip).value == 128
    found = varlp.minimize(roads, ValueAtRisk(0.95), **trip, subject_to=Probability(at_most=20, of="toll") >= 0.95)
    varlp.save(found, tmp_path / "route.varlp")
    assert found.value == 151 and varlp.verify(roads, varlp.load(tmp_path / "route.varlp")).holds
    assert sum(found.policy.probabilities((3, 2), accumulated={"reward": 25, "toll": 3}).values()) == pytest.approx(1)
    with pytest.raises(varlp.LimitError, match="GB|limit"):
        varlp.minimize(roads, ValueAtRisk(0.95), **trip, subject_to=Probability(at_most=1e8, of="toll") >= 0.95)


def test_a_geometric_trip_by_every_call():
    scope = {"start": "road", "until": "home"}
    for goal in ({"until": ["home"]}, {"until": lambda state: state == "home"}, {"discount": 1}):
        assert (
            varlp.minimize(TRIP, ValueAtRisk(0.95), start="road", **goal).value == 14 == math.ceil(math.log(0.05, 0.8))
        )
    assert varlp.minimize(TRIP, ValueAtRisk(0.95), **scope, terminal_reward={"home": 100}).value == 114
    assert varlp.minimize(TRIP, Mean(), **scope, discount=0.5).value == pytest.approx(1 / 0.6)
    assert varlp.evaluate(TRIP, {}, **scope, horizon=3).unfinished == pytest.approx(0.8**3)
    assert varlp.simulate(TRIP, {}, **scope).mean() == pytest.approx(5, abs=0.15)
    lp = varlp.formulate(TRIP, ValueAtRisk(0.95), "min", **scope)
    assert lp.solve().objective == pytest.approx(1 - 0.8**14) == lp.dual().solve().objective
    assert varlp.formulate(TRIP, Mean(), "min", **scope).solve().objective == pytest.approx(5)
    steps = varlp.frontier(TRIP, ValueAtRisk(0.5), "min", **scope)
    assert steps["alpha_to"][:5].tolist() == pytest.approx(1 - 0.8 ** np.arange(1, 6)) and steps["value"][
        :2
    ].tolist() == [1, 2]
    assert varlp.cross_check(TRIP, ValueAtRisk(0.95), "min", **scope).agree


@pytest.mark.parametrize(
    ("horizon", "message"), [(None, "always in an absorbing state"), (5, "32.8% of runs"), (10, "10.7% of runs")]
)
def test_an_answer_that_stops_short_of_the_goal_says_so(horizon, message):
    with pytest.warns(ModelWarning, match=f"{message}.*until="):
        varlp.minimize(TRIP, ValueAtRisk(0.95), start="road", horizon=horizon)


@pytest.mark.filterwarnings("error")
def test_a_horizon_that_is_long_enough_gets_no_warning():
    assert varlp.minimize(TRIP, ValueAtRisk(0.95), start="road", horizon=100).value == 14


def test_runs_that_never_arrive_and_cycles_that_pay():
    found = varlp.minimize(RISKY, ValueAtRisk(0.9), start="road", until="home")
    assert (
        found.value == 3
        and found.distribution.unfinished == pytest.approx(0.1)
        and found.distribution.values[-1] == math.inf
    )
    for objective in (ValueAtRisk(0.95), Mean()):
        with pytest.raises(ModelError, match="best chance of arriving at the goal is 0.9"):
            varlp.minimize(RISKY, objective, start="road", until="home")
    farm = MDP.from_table([("field", "farm", "field", 1, 1), ("field", "leave", "home", 1, 0)], absorbing=True)
    for objective in (ValueAtRisk(0.1), Mean()):
        with pytest.raises(ModelError, match="unbounded.*'field'"):
            varlp.maximize(farm, objective, start="field", until="home")


def test_gymnasium_episodes_with_no_horizon():
    gymnasium = pytest.importorskip("gymnasium")
    taxi_name = next(name for name in gymnasium.registry if name.startswith("Taxi"))
    lake, cliff, taxi = (
        MDP.from_gymnasium(gymnasium.make(name)) for name in ("FrozenLake-v1", "CliffWalking-v1", taxi_name)
    )
    assert varlp.maximize(lake, Mean(), discount=1).value == pytest.approx(14 / 17)
    assert [varlp.maximize(lake, ValueAtRisk(alpha), discount=1).value for alpha in (0.17, 0.18)] == [0, 1]
    assert varlp.maximize(cliff, ValueAtRisk(0.1), discount=1).value == -13
    assert varlp.maximize(taxi, Mean(), discount=1).value == pytest.approx(7.93)
    assert (
        varlp.maximize(taxi, ValueAtRisk(0.1), discount=1).value
        == varlp.maximize(taxi, ValueAtRisk(0.1), horizon=25).value
    )


def retries():
    """Each try takes 1 and works half the time, or takes 3 and is sure to."""
    ways = {"try": [("done", 0.5, 1, {"fee": 0}), ("open", 0.5, 1, {"fee": 0})], "pay": [("done", 1, 3, {"fee": 1})]}
    return MDP.from_function(lambda state: ways if state == "open" else {}, ["open"], absorbing=True)


@pytest.mark.parametrize("objective", [Mean(), ValueAtRisk(0.9), varlp.ConditionalValueAtRisk(0.9, "upper")], ids=repr)
def test_a_cvar_ceiling_that_conflicts_is_refuted_for_all_thresholds(objective):
    limits = {"tail": varlp.ConditionalValueAtRisk(0.5, "upper") <= 2.9, "fee": Mean("fee") <= 0.01}
    with pytest.raises(varlp.InfeasibleError) as caught:
        varlp.minimize(retries(), objective, start="open", until="done", subject_to=limits)
    assert caught.value.nearest["tail"] == pytest.approx(3)  # the geometric law's upper half, and paying's


def test_an_unbounded_then_names_its_direction():
    question = {"start": "open", "until": "done"}
    assert varlp.maximize(retries(), Probability(at_most=1), then=-Mean(), **question).distribution.mean() == 2
    ways = {"wait": [("open", 1, 1)], "go": [("done", 0.5, 1), ("open", 0.5, 1)]}
    idling = MDP.from_function(lambda state: ways if state == "open" else {}, ["open"], absorbing=True)
    with pytest.raises(varlp.ModelError, match="minus sign.*unbounded"):
        varlp.maximize(idling, Probability(at_most=1), then=Mean(), **question)


def test_runs_that_start_in_the_goal_count_for_a_second_total():
    question = {"start": {"open": 0.6, "done": 0.4}, "until": "done"}
    free = {"free": Probability(at_most=0, of="fee") >= 0.7}  # so at most half of the others may pay
    found = varlp.minimize(retries(), ValueAtRisk(0.95), subject_to=free, **question)
    paid = varlp.evaluate(retries(), found, of="fee", **question)
    assert found.value == 3 and found.constraints["free"].value == pytest.approx(paid.cdf(0)) and paid.cdf(0) > 0.69
    with pytest.raises(varlp.InfeasibleError) as caught:
        varlp.minimize(retries(), ValueAtRisk(0.95), subject_to={"few": Probability(0, of="fee") <= 0.3}, **question)
    assert caught.value.nearest["few"] == pytest.approx(0.4)


def test_no_worst_case_is_read_off_a_walk_that_was_cut_short():
    limit = Mean("fee") <= 0.0
    with pytest.raises(varlp.ModelError, match="no policy has a finite"):
        varlp.minimize(retries(), ValueAtRisk(1), start="open", until="done", subject_to=limit)


def test_then_on_policies_that_may_never_arrive():
    ways = {"gamble": [("done", 0.8, 1), ("lost", 0.2, 1)], "walk": [("done", 1, 5)]}
    mdp = MDP.from_function(lambda state: ways if state == "open" else {}, ["open"], absorbing=True)
    with pytest.raises(varlp.ModelError, match="optimal value 1 may never arrive"):
        varlp.minimize(mdp, ValueAtRisk(0.5), then=Mean(), start="open", until="done")


def test_the_distribution_under_a_huge_repeated_penalty():
    rows = [("open", "try", "done", 0.2, 1), ("open", "try", "open", 0.7, 2), ("open", "try", "open", 0.1, 10**7)]
    mdp = MDP.from_table(rows, absorbing=True)
    law = varlp.minimize(mdp, ValueAtRisk(0.5), start="open", until="done").distribution
    assert law.exact and law.value_at_risk(0.5) == 7  # 0.2 * (1 + 0.7 + 0.49 + 0.343) is the first above a half
    assert law.cdf(10**7 - 1) == pytest.approx(2 / 3) and law.cdf(2 * 10**7 - 1) == pytest.approx(8 / 9)
