"""The catalogue's plain formulations against the engine."""

import runpy

import brute
import pytest
from conftest import ROOT

import varlp
from varlp import ConditionalValueAtRisk, Mean, Probability, ValueAtRisk

FOLDER = ROOT / "formulations"
COMMUNICATING = [varlp.examples.maintenance(), *(varlp.examples.random_finite(4, 3, 9, seed) for seed in range(2))]


def plain(name):
    return runpy.run_path(FOLDER / f"{name}.py")["solve"]


@pytest.mark.parametrize("mdp", COMMUNICATING)
def test_steady_state(mdp):
    least = varlp.minimize(mdp, Probability(at_most=6)).value
    assert 0 < least < 1
    assert plain("steady_primal")(mdp, 6)[0] == pytest.approx(least) == plain("steady_dual")(mdp, 6)[0]
    assert max(plain("cvar")(mdp, 0.3).values()) == pytest.approx(
        varlp.maximize(mdp, ConditionalValueAtRisk(0.3)).value
    )
    for alpha in (0.05, 0.3, 0.8):
        assert plain("var_milp")(mdp, alpha) == varlp.maximize(mdp, ValueAtRisk(alpha)).value


@pytest.mark.parametrize("seed", [1, 2, 5, 13, 17])
def test_multichain_and_finite_horizon(seed):
    mdp = brute.model(brute.tiny(seed))
    steady, total = (
        varlp.minimize(mdp, Probability(at_most=2), start=0, horizon=horizon).value for horizon in (None, 3)
    )
    assert plain("multichain")(mdp, 2, 0) == pytest.approx(steady, abs=1e-9)
    assert (
        plain("finite_primal")(mdp, 2, 3, 0)[0] == pytest.approx(total, abs=1e-9) == plain("finite_dual")(mdp, 2, 3, 0)
    )


def test_constrained(machine):
    found = varlp.maximize(
        machine, Mean(), subject_to={"budget": Mean("labour") <= 0.5, "cap": Probability(at_most=-2) <= 0.2}
    )
    mean, prices = plain("constrained")(machine, "labour", 0.5, -2, 0.2)
    assert (
        mean == pytest.approx(found.value) and prices == pytest.approx(found.shadow_prices) and min(prices.values()) > 0
    )


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_each_runs_and_is_listed(path, capsys):
    runpy.run_path(path, run_name="__main__")
    assert " = " in capsys.readouterr().out and f"({path.name})" in (FOLDER / "README.md").read_text()


@pytest.mark.parametrize("mdp", [*COMMUNICATING, varlp.examples.inventory(4, 2, fixed=3)])
def test_post_decision_and_cvar_floor(mdp):
    assert plain("post_decision")(mdp, 6)[0] == pytest.approx(varlp.minimize(mdp, Probability(at_most=6)).value)
    floor = varlp.maximize(mdp, ConditionalValueAtRisk(0.3)).value - 0.1
    expected = varlp.maximize(mdp, Mean(), subject_to=ConditionalValueAtRisk(0.3) >= floor).value
    assert plain("cvar_floor")(mdp, 0.3, floor)[0] == pytest.approx(expected)


def test_until_a_goal():
    roads, trip = varlp.examples.route(3), {"start": (0, 0), "until": (2, 2)}
    assert plain("shortest_path")(roads, (0, 0), {(2, 2)})[0] == pytest.approx(
        varlp.minimize(roads, Mean(), **trip).value
    )
    for budget in (17, 22, 30):
        expected = varlp.maximize(roads, Probability(at_most=budget), **trip).value
        assert plain("budget")(roads, (0, 0), {(2, 2)}, budget) == pytest.approx(expected) and 0 < expected < 1
