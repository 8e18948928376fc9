"""Each adapter must do its own work, and a user's solver may do anything."""

import dataclasses
import subprocess
import sys
import types

import numpy as np
import pytest
from scipy.optimize import linprog

import varlp
from varlp import ConditionalValueAtRisk, Frequency, Mean, Solver, ValueAtRisk
from varlp.api.options import Options
from varlp.api.workspace import Workspace
from varlp.backends.base import SolverLog
from varlp.lp import solvers
from varlp.lp.program import Result
from varlp.lp.residuals import residuals_of

MACHINE = varlp.examples.maintenance()
FINITE = {"horizon": 4, "start": "good"}
PROBLEMS = {
    "steady": (ValueAtRisk(0.1), "max", {}),
    "priced": (Mean(), "max", {"subject_to": [Mean("labour") <= 0.5, Frequency(actions="ease") >= 0.1]}),
    "finite mean": (Mean(), "max", FINITE),
    "finite": (ValueAtRisk(0.5), "min", FINITE | {"subject_to": Mean("labour") == 0.3}),
    "cvar": (ConditionalValueAtRisk(0.3), "max", FINITE),
    "goal": (ValueAtRisk(0.8), "min", {"start": "good", "until": "broken"}),
}


def honest(lp):
    return linprog(lp.c, lp.A_ub, lp.b_ub, lp.A_eq, lp.b_eq, lp.bounds)


def without_duals(lp):
    found = honest(lp)
    return {"status": found.status, "x": found.x}


ADAPTERS = ["highs-plain", "scipy", "cvxpy:HIGHS", "cvxpy:CLARABEL", "pulp:HiGHS", "pulp:CBC", Solver("mine", honest)]


def logged(name, backend):
    objective, sense, keywords = PROBLEMS[name]
    return with_log(MACHINE, objective, backend, sense, **keywords)


def with_log(mdp, objective, backend, sense="max", **keywords):
    """The value and the solver's own record. The value alone proves nothing, since a rescue would give it too."""
    problem, method = Options(backend=backend, **keywords).pose(mdp, objective, sense)
    log = SolverLog()
    solution = Workspace(mdp, dataclasses.replace(method, log=log)).solve(problem).solution
    return solution, log


@pytest.mark.parametrize("backend", ["highs", "highs:whole", *ADAPTERS])
@pytest.mark.parametrize("name", PROBLEMS)
def test_an_adapter_needs_no_rescue(name, backend):
    solution, log = logged(name, backend)
    assert log.rescued == 0 and max(log.residuals) < 1e-6 and not np.isnan(log.residuals).any()
    assert solution.value == pytest.approx(logged(name, "highs:decomposition")[0].value, abs=1e-6)


JUNK = {
    "zeros": lambda found: dataclasses.replace(found, x=0 * found.x),
    "noise": lambda found: dataclasses.replace(found, x=np.random.default_rng(0).normal(size=len(found.x))),
    "slightly off": lambda found: dataclasses.replace(found, x=found.x * (1 + 1e-5)),
    "duals of the wrong sign": lambda found: dataclasses.replace(found, duals=-found.duals - 1),
    "infeasible": lambda found: None,
}


@pytest.mark.parametrize("junk", JUNK)
@pytest.mark.parametrize("name", PROBLEMS)
def test_junk_from_an_adapter_is_noticed_and_the_answer_is_right(name, junk, monkeypatch):
    right, solve = logged(name, "highs")[0].value, solvers.solve
    monkeypatch.setattr(solvers, "solve", lambda *arguments: (found := solve(*arguments)) and JUNK[junk](found))
    solution, log = logged(name, "scipy")
    assert log.rescued > 0 and "(rescued)" in str(solution) and solution.value == pytest.approx(right)


@pytest.mark.parametrize("name", PROBLEMS)
def test_without_duals_an_optimum_is_no_rescue_but_a_merely_feasible_point_is(name):
    def worst(lp):
        return without_duals(dataclasses.replace(lp, c=-lp.c))

    right = logged(name, "highs")[0].value
    solution, log = logged(name, Solver("primal", without_duals))
    assert solution.value == pytest.approx(right) and log.rescued == 0 and np.isnan(log.residuals.dual)
    solution, log = logged(name, Solver("worst", worst))
    assert solution.value == pytest.approx(right) and log.rescued > 0 and log.residuals.primal < 1e-9


def test_polishing_is_no_rescue():
    """A chance of 1e-12 decides this problem, and no LP solver can see it."""
    rows = [("s", "bet", "s", 1 - 1e-12, 5), ("s", "bet", "s", 1e-12, 0), ("s", "keep", "s", 1, 1)]
    often = Frequency(actions="bet") >= 0.25
    solution, log = with_log(varlp.MDP.from_table(rows), ValueAtRisk(5e-13), "cvxpy:CLARABEL", subject_to=often)
    assert solution.value == 1 and "refined by" in solution.trace.methods_in_words() and log.rescued == 0


def without_objective(lp):
    return honest(dataclasses.replace(lp, c=0 * lp.c))


def without_inequalities(lp):
    found = honest(dataclasses.replace(lp, A_ub=None, b_ub=None))
    found.ineqlin.marginals = 0 * lp.b_ub
    return found


@pytest.mark.parametrize("order", [1, -1])
def test_one_huge_cost_hides_no_wrong_solution(order):
    rows = [("s", action, "s", 1, reward) for action, reward in zip("abcd", (1, 9, -1e7, 2))]
    mdp = varlp.MDP.from_table(rows[::order])
    solution, log = with_log(mdp, Mean(), Solver("blind", without_objective))
    assert solution.value == 9 and log.rescued == 1 and log.residuals.dual > 0.1
    assert with_log(mdp, Mean(), Solver("honest", honest))[1].rescued == 0


@pytest.mark.parametrize("scope", [{}, {"horizon": 2, "start": "s"}])
@pytest.mark.parametrize("limit", [Mean("risk") <= 1e-8, varlp.Probability(at_most=-5) <= 1e-8], ids=str)
def test_ignoring_a_tiny_bound_is_a_rescue(limit, scope):
    table = {"state": "sss", "action": ["safe", "bold", "bold"], "next_state": "sss"}
    table |= {"probability": [1, 1 - 5e-7, 5e-7], "reward": [1, 100, -500], "risk": [0, 0, 1]}
    mdp = varlp.MDP.from_table(table)
    solution, log = with_log(mdp, Mean(), Solver("careless", without_inequalities), subject_to=limit, **scope)
    assert log.rescued == 1 and solution.constraints[str(limit)].value == pytest.approx(1e-8, rel=1e-4)


def test_residuals_by_hand():
    """max 3a + b with a + b = 1 and 2a <= 1 has the solution (1/2, 1/2), with duals 1 and 1."""
    mdp = varlp.MDP.from_table(
        {"state": "ss", "action": "ab", "next_state": "ss", "probability": [1, 1], "reward": [3, 1], "q": [2, 0]}
    )
    lp = varlp.formulate(mdp, Mean(), subject_to=Mean("q") <= 1)

    def residuals(x, y):
        return residuals_of(lp, Result(np.array(x, float), np.array([0, *y], float)))

    assert residuals([0.5, 0.5], [1, 1]) == (0, 0, 0)
    assert residuals([0.75, 0.25], [1, 1]) == pytest.approx((0.5 / 2, 0, 0.5 / 2.5))
    assert residuals([0.5, 0.5], [0.4, 1.3]) == pytest.approx((0, 0.6 / 1, 0.3 / 2))
    assert residuals([-0.25, 1.25], [5, -1]) == pytest.approx((0.25, 2 / 1, 3.5 / 4))


def test_a_solver_in_frontier_and_on_a_formulation():
    seen = []

    def counting(lp):
        seen.append(lp.options)
        found = honest(lp)
        lp.c[:] = lp.A_eq.data[:] = lp.b_eq[:] = 0  # its own copy
        return found

    mine = Solver("mine", counting)
    assert varlp.frontier(MACHINE, ValueAtRisk(0.1), backend=mine, solver_options={"k": 1}).equals(
        varlp.frontier(MACHINE, ValueAtRisk(0.1), backend="scipy")
    )
    assert len(seen) > 2 and seen[0] == {"k": 1}
    dual = varlp.formulate(MACHINE, Mean()).dual()
    assert dual.solve(mine).objective == pytest.approx(46 / 7)


def failing(lp):
    raise RuntimeError("no licence")


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (failing, "'bad' raised RuntimeError: no licence"),
        (lambda lp: sys.exit(3), "raised SystemExit"),
        (lambda lp: None, "NoneType whose status is None"),
        (lambda lp: {"status": "optimal"}, "status is 'optimal'"),
        (lambda lp: {"status": 1}, "reached a limit"),
        (lambda lp: {"status": 0}, "an x of None"),
        (lambda lp: types.SimpleNamespace(status=0, x=[1, 2]), r"shape \(2,\); .* 5 in all"),
        (lambda lp: {"status": 0, "x": lp.c * np.nan}, "nan or inf"),
        (lambda lp: {"status": 0, "x": lp.c, "eqlin": {"marginals": [1]}}, "eqlin.marginals of shape"),
    ],
)
def test_a_faulty_solver_is_named(function, message):
    with pytest.raises(varlp.SolverError, match=message):
        varlp.maximize(MACHINE, Mean(), backend=Solver("bad", function))


def test_mistakes_in_giving_a_solver():
    for mistake in (lambda: Solver(honest, "mine"), lambda: Solver("mine", "scipy")):
        with pytest.raises(varlp.ModelError, match="give a"):
            mistake()
    with pytest.raises(varlp.ModelError, match=r"varlp.Solver\("):
        varlp.maximize(MACHINE, Mean(), backend=honest)


def test_a_solver_that_hangs_holds_up_neither_the_time_limit_nor_the_exit():
    code = """
import time, varlp
try:
    slow = varlp.Solver("slow", lambda lp: time.sleep(600))
    varlp.maximize(varlp.examples.maintenance(), varlp.Mean(), backend=slow, time_limit=0.2)
except varlp.LimitError:
    print("stopped")
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120).stdout == "stopped\n"
    )


@pytest.mark.parametrize("backend", ADAPTERS)
def test_an_lp_without_columns(backend):
    stuck = varlp.MDP.from_table([("s", "stay", "s", 1, 1), ("z", "stay", "z", 1, 0)])
    assert varlp.minimize(stuck, Mean(), start="z", until="z", backend=backend).value == 0
