"""With a fault put into the solver, no wrong answer comes out as exact. Each fault must also be seen to bite."""

import dataclasses
import math

import brute
import numpy as np
import pytest

import varlp
from varlp import Mean, SolverError, ValueAtRisk
from varlp.api import workspace
from varlp.backends import crash_basis
from varlp.model.derived import with_outcomes
from varlp.search import posed
from varlp.settings.horizon import axis, backward
from varlp.settings.steady.long_run import SteadySetting


def ignore_an_action(patch):
    back_up, cost = backward.WindowedPass._back_up, SteadySetting.pair_cost

    def without_last(self, following, hop, *rest):
        charge = hop.charge.copy()
        charge[hop.first_option[1:][np.diff(hop.first_option) > 1] - 1] += 100
        return back_up(self, following, hop._replace(charge=charge), *rest)

    def penalised(self, given):
        values, first = cost(self, given).copy(), self.mdp.first_pair
        values[first[1:][np.diff(first) > 1] - 1] += 100
        return values

    patch.setattr(backward.WindowedPass, "_back_up", without_last)
    patch.setattr(SteadySetting, "pair_cost", penalised)


def shift_a_reward(patch):
    family_of = workspace.family_of

    def shifted(mdp, *rest, **named):
        table = mdp.transitions.outcomes()
        moved = dataclasses.replace(table, reward=table.reward + (np.arange(len(table.reward)) % 2 == 0))
        return family_of(varlp.MDP(with_outcomes(mdp, moved, {})), *rest, **named)

    patch.setattr(workspace, "family_of", shifted)


def round_the_wrong_way(patch):
    tally = axis.Tally
    patch.setattr(
        axis,
        "Tally",
        lambda step=None, rounding="nearest", *rest, **named: tally(
            step, {"down": "up", "up": "down"}.get(rounding, rounding), *rest, **named
        ),
    )


def drop_a_constraint(patch):
    rows_of = posed.rows_of
    patch.setattr(
        posed, "rows_of", lambda setting, problem: rows_of(setting, dataclasses.replace(problem, constraints={}))
    )


@pytest.mark.parametrize(
    ("fault", "options"),
    [
        *(
            (fault, {"horizon": horizon, "backend": "dense"})
            for fault in (ignore_an_action, shift_a_reward)
            for horizon in (None, 3)
        ),
        (shift_a_reward, {"horizon": 3, "backend": "highs-plain"}),
        (round_the_wrong_way, {"horizon": 3, "resolution": 0.7}),
        *(
            (drop_a_constraint, {"horizon": horizon, "subject_to": Mean("work") <= 1.2 * (horizon or 1)})
            for horizon in (None, 3)
        ),
    ],
)
def test_a_fault_in_the_solver_never_yields_a_wrong_answer(fault, options, monkeypatch):
    caught = 0
    for seed in range(25):
        mdp = brute.model(brute.tiny(seed))
        try:
            right = varlp.maximize(
                mdp, ValueAtRisk(0.3), start=0, **{k: v for k, v in options.items() if k != "resolution"}
            ).value
        except varlp.InfeasibleError:
            right = math.nan
        with monkeypatch.context() as patch:
            fault(patch)
            try:
                low, high = varlp.maximize(mdp, ValueAtRisk(0.3), start=0, **options).bounds
                assert low <= right <= high
            except SolverError as error:
                caught += "independent check" in str(error)
    assert caught


def test_highs_beating_dynamic_programming_is_an_error(machine, monkeypatch):
    honest = crash_basis.by_dynamic_programming

    def pessimistic(task):
        answer = honest(task)
        return dataclasses.replace(answer, bound=answer.bound + 0.01, estimate=answer.estimate + 0.01)

    monkeypatch.setattr(crash_basis, "by_dynamic_programming", pessimistic)
    with pytest.raises(SolverError, match="better than dynamic programming"):
        varlp.maximize(machine, ValueAtRisk(0.1))


def test_a_solvers_word_is_tied_to_its_model():
    def model(second):
        return varlp.MDP.from_table(
            {
                "state": "sss",
                "action": "abc",
                "next_state": "sss",
                "probability": [1] * 3,
                "reward": [5, second, 9],
                "fuel": [1, 1, 3],
            }
        )

    for objective in (Mean(), ValueAtRisk(0.1)):
        found = varlp.maximize(model(4), objective, subject_to=Mean("fuel") <= 1.5, deterministic=True)
        assert varlp.verify(model(4), found).holds and "another model" in str(varlp.verify(model(8), found))


@pytest.mark.parametrize("field", ["value", "slack", "shadow_price"])
def test_edited_constraint_figures_fail(machine, field):
    found = varlp.maximize(machine, Mean(), subject_to={"hours": Mean("labour") <= 0.5})
    report = found.constraints["hours"]
    edited = {"hours": dataclasses.replace(report, **{field: getattr(report, field) + 0.1})}
    assert (
        varlp.verify(machine, found).holds
        and not varlp.verify(machine, dataclasses.replace(found, constraints=edited)).holds
    )
