"""Each reduction keeps a problem's optimum, and gives its policy back."""

import pytest

import varlp
from varlp import Frequency, Mean, Probability, ValueAtRisk
from varlp.problem import Problem, Scope
from varlp.reductions import StandardForm

TRIP = {"start": (0, 0), "until": (3, 3)}


def problem_on(mdp):
    limits = {
        "cheap": Probability(36, of="reward") >= 0.5,
        "east": Frequency(actions=mdp.actions[0]) <= 9,
        "mean": Mean() <= 60,
    }
    return Problem.checked(mdp, ValueAtRisk(0.9, of="toll"), "min", Scope.checked(mdp, **TRIP), limits)


def test_the_reductions_apply_in_turn_and_invert_in_reverse():
    mdp = varlp.examples.route(4)
    problem = problem_on(mdp)
    form = StandardForm.of(mdp, problem)
    assert [type(each).__name__ for each in form.reductions] == ["StopAtGoal", "QuantityAsReward", "SecondTotalInState"]
    assert [each.source for each in form.reductions] == [mdp, *(each.reduced for each in form.reductions[:-1])]

    best = varlp.minimize(mdp, problem.objective, subject_to=problem.constraints, **TRIP)
    posed = form.apply(problem)
    reduced = varlp.minimize(form.mdp, posed.objective, subject_to=posed.constraints, **posed.scope.keywords())
    assert posed.needs.totals == (None,) and reduced.value == best.value

    measures = {"toll": problem.objective} | {name: each.measure for name, each in problem.constraints.items()}
    figures = varlp.assess(mdp, form.invert(reduced.policy), measures, **TRIP).iloc[0]
    assert figures["toll"] == best.value
    for name, report in reduced.constraints.items():
        assert figures[name] == pytest.approx(report.value)
    assert form.carry(form.invert(reduced.policy)).states == form.mdp.states
