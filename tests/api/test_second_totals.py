"""What a solution reports for a quantile of a second total, which its policy counts only as far as it must."""

import dataclasses
from collections import defaultdict

import brute
import pytest
from brute import seeds

import varlp
from varlp import MDP, ValueAtRisk
from varlp.api.following import FollowedPolicy

MILL = MDP.from_table(
    {
        "state": "ss",
        "action": "aa",
        "next_state": "sz",
        "probability": [0.9, 0.1],
        "reward": [1, 1],
        "output": [10, 10],
    },
    absorbing=True,
)
FLOOR = {"floor": ValueAtRisk(0.5, of="output") >= 5}


def law_of_work(table, policy, horizon):
    """Through the policy's public interface alone."""
    law = defaultdict(float)
    for weight, part in policy.components:
        runs = {(0, 0, 0): weight}
        for stage in range(horizon):
            before, runs = runs, defaultdict(float)
            for (state, total, work), chance in before.items():
                for action, share in part.probabilities(state, stage, {"reward": total, "work": work}).items():
                    for target, probability, reward, extra in table[state][action]:
                        runs[target, total + reward, work + extra["work"]] += chance * share * float(probability)
        for (_, _, work), chance in runs.items():
            law[work] += chance
    return law


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", seeds(8))
def test_a_slack_limit_reports_the_policys_own_quantile(seed, sign):
    table = {
        state: {
            action: [(*outcome[:3], {"work": sign * (1 + (seed + k) % 4)}) for k, outcome in enumerate(outcomes)]
            for action, outcomes in actions.items()
        }
        for state, actions in brute.tiny(seed, most_states=3).items()
    }
    mdp = brute.model(table)
    work = ValueAtRisk(0.37, of="work")
    limit = work >= 2 if sign > 0 else work <= -2
    found = varlp.maximize(mdp, ValueAtRisk(0.3), horizon=5, start=0, subject_to={"work": limit})
    right = brute.quantile(law_of_work(table, found.policy, 5), 0.37)
    assert found.constraints["work"].value == right and found.constraints["work"].slack == abs(right) - 2
    assert varlp.verify(mdp, found).holds


def test_until_a_goal():
    """The median number of steps is 7, since 0.9^7 < 0.5 < 0.9^6."""
    found = varlp.minimize(MILL, ValueAtRisk(0.5), start="s", until="z", subject_to=FLOOR)
    assert found.constraints["floor"].value == 70 and varlp.verify(MILL, found).holds


def test_runs_that_never_arrive_count_against_a_floor():
    """Half of the runs are lost at once. Of the others, 1 - 0.9^16 arrive within 16 more steps, and that passes 0.8."""
    table = {"state": "rrss", "action": "aaaa", "next_state": "sdsz", "probability": [0.5, 0.5, 0.9, 0.1]}
    mdp = MDP.from_table(table | {"reward": [1] * 4, "output": [10] * 4}, absorbing=True)
    floor = {"floor": ValueAtRisk(0.9, of="output") >= 5}
    found = varlp.minimize(mdp, ValueAtRisk(0.2), start="r", until="z", subject_to=floor)
    assert found.constraints["floor"].value == 170 and varlp.verify(mdp, found).holds


def test_a_value_short_of_the_count_fails_the_check():
    found = varlp.maximize(MILL, ValueAtRisk(0.5), start="s", horizon=3, subject_to=FLOOR)
    short = dataclasses.replace(found.constraints["floor"], value=10.0, slack=5.0)
    assert found.constraints["floor"].value == 30
    assert not varlp.verify(MILL, dataclasses.replace(found, constraints={"floor": short})).holds


def test_a_value_that_is_too_costly_to_find_says_so(monkeypatch):
    def too_large(*_, **__):
        raise varlp.LimitError("too large")

    monkeypatch.setattr(FollowedPolicy, "distribution_for", too_large)
    with pytest.warns(varlp.ModelWarning, match="may lie beyond the 20 shown"):
        found = varlp.maximize(MILL, ValueAtRisk(0.5), start="s", horizon=3, subject_to=FLOOR)
    assert varlp.verify(MILL, found).holds
