"""The LP as an object: its dual, live models, hooks and files."""

import re
import subprocess
import sys
import warnings

import cvxpy as cp
import highspy
import numpy as np
import pulp
import pytest
from conftest import small

import varlp
from varlp import MDP, ConditionalValueAtRisk, Frequency, Mean, Probability, ValueAtRisk
from varlp.lp.via_pulp import check_installed

BACKENDS = ["highs", "scipy", "cvxpy:HIGHS", "cvxpy:CLARABEL", "pulp:HiGHS", "pulp:CBC"]
MACHINE = varlp.examples.maintenance()
BUDGET = {"labour": Mean("labour") <= 0.5}
CASES = {
    "steady": (MACHINE, ValueAtRisk(0.1), "max", {}),
    "priced": (MACHINE, Mean() + 1, "max", {"subject_to": BUDGET | {"use": Frequency(actions="ease") >= 0.1}}),
    "finite": (MACHINE, ValueAtRisk(0.5), "min", {"horizon": 3, "start": "good", "subject_to": Mean("labour") == 0.3}),
    "multichain": (small("two-closed-classes"), Mean(), "max", {"start": "pilot"}),
    "cvar": (MACHINE, ConditionalValueAtRisk(0.3), "max", {"horizon": 3, "start": "good"}),
}


def program(name):
    mdp, objective, sense, options = CASES[name]
    return varlp.formulate(mdp, objective, sense, **options)


def cbc():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return pulp.getSolver(check_installed("CBC"), msg=False)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CASES)
def test_every_backend_gives_duals_that_solve_the_dual(name, backend):
    primal = program(name)
    optimum = primal.solve().objective
    for lp in (primal, primal.dual()):
        found, dual = lp.solve(backend), lp.dual()
        assert found.objective == pytest.approx(optimum, abs=1e-6)
        assert dual.cost @ found.y + dual.constant == pytest.approx(optimum, abs=1e-5)
        low, high = dual.row_bounds()
        activity = dual.matrix @ found.y
        assert (
            np.all(activity >= low - 1e-5) and np.all(activity <= high + 1e-5) and np.all(dual.signs * found.y >= -1e-7)
        )


@pytest.mark.parametrize("name", CASES)
def test_the_way_back_to_a_policy(name):
    mdp, objective, sense, options = CASES[name]
    lp, best = program(name), (varlp.maximize if sense == "max" else varlp.minimize)(mdp, objective, **options)
    law = varlp.evaluate(mdp, lp.policy(lp.solve()), horizon=options.get("horizon"), start=options.get("start"))
    reached = {
        ValueAtRisk: lambda: law.value_at_risk(objective.alpha),
        ConditionalValueAtRisk: lambda: law.conditional_value_at_risk(objective.alpha),
    }.get(type(objective), lambda: law.mean() + (name == "priced"))()
    assert reached == pytest.approx(best.value)
    with pytest.raises(varlp.ModelError, match="flow constraints"):
        lp.policy(np.zeros(lp.shape[1]))


def test_labelled_tables():
    found = varlp.formulate(MACHINE, Mean(), subject_to=BUDGET).solve()
    primal = found.primal.set_index(["state", "action"])["value"]
    assert primal["broken", "repair"] * 6 + primal["worn", "service"] == pytest.approx(0.5)
    assert found.duals.set_index("block").loc["labour", "dual"] == pytest.approx(12 / 11)
    assert (found.reduced_costs["reduced_cost"] * found.primal["value"]).abs().max() < 1e-12
    assert set(program("finite").columns) == {"block", "stage", "state", "accumulated", "action", "cost"}
    assert program("steady").dual().columns["block"].tolist() == ["bias"] * 3 + ["gain"]


def test_live_models_take_further_rows():
    lp, expected = varlp.formulate(MACHINE, Mean()), varlp.maximize(MACHINE, Mean(), subject_to=BUDGET).value
    model = lp.to_cvxpy()
    model.constraints.append(model.expression(Mean("labour")) <= 0.5)
    assert model.problem.solve(solver="HIGHS") == pytest.approx(expected)
    assert varlp.evaluate(MACHINE, lp.policy(model)).mean() == pytest.approx(expected)
    model = lp.to_pulp()
    model.problem += model.x["worn", "service"] + 6 * model.x["broken", "repair"] <= 0.5
    model.problem.solve(cbc())
    assert model.sign * model.problem.objective.value() == pytest.approx(expected, abs=1e-6)
    assert varlp.evaluate(MACHINE, lp.policy(model)).mean() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scope", [{}, {"horizon": 4, "start": "good"}])
@pytest.mark.parametrize("sense", ["max", "min"])
def test_a_convex_hook_inside_the_var_loop_equals_its_linear_twin(scope, sense):
    solve, cap = varlp.maximize if sense == "max" else varlp.minimize, 0.31
    hooked = solve(
        MACHINE,
        ValueAtRisk(0.13),
        backend="cvxpy",
        hook=lambda m: [cp.square(m.expression(Mean("labour"))) <= cap**2],
        **scope,
    )
    assert hooked.value == solve(MACHINE, ValueAtRisk(0.13), subject_to=Mean("labour") <= cap, **scope).value
    assert hooked.certificate.holds and not hooked.certificate.independent


def test_a_pulp_hook_with_a_binary_of_its_own():
    def never_service_or_never_repair(model):
        choice = model.problem.add_variable("choice", 0, 1, "Integer")
        model.problem += model.x["worn", "service"] <= choice
        model.problem += model.x["broken", "repair"] <= 1 - choice

    found = varlp.maximize(
        MACHINE, Mean(), subject_to=Mean("labour") <= 0.4, backend="pulp", hook=never_service_or_never_repair
    )
    assert found.value == pytest.approx(6)  # without the hook it is 6.07


@pytest.mark.parametrize("alpha, value", [(0.05, -2), (0.1, 6)])
def test_cbc_may_stop_at_its_gap_inside_the_var_loop(alpha, value):
    def service_or_repair(model):
        choice = model.problem.add_variable("choice", 0, 1, "Integer")
        return [model.x["worn", "service"] <= choice, model.x["broken", "repair"] <= 1 - choice]

    assert varlp.maximize(MACHINE, ValueAtRisk(alpha), backend="pulp:CBC", hook=service_or_repair).value == value


def test_bad_hooks():
    for hook, error, message in [
        (lambda m: [cp.norm(m.x) >= 0.5], varlp.ModelError, "not convex"),
        (lambda m: [cp.sum(m.x) <= 0.5], varlp.InfeasibleError, "hook"),
        (lambda m: [m.expression(Probability(at_most=20)) <= 0.5], varlp.ModelError, "merges the totals"),
    ]:
        with pytest.raises(error, match=message):
            varlp.maximize(
                MACHINE,
                Mean(),
                backend="cvxpy",
                hook=hook,
                **({"horizon": 3, "start": "good"} if "merges" in message else {}),
            )


@pytest.mark.parametrize(
    ("backend", "remedy"),
    [("cvxpy:GUROBI", "pip install gurobipy"), ("pulp:CPLEX_PY", "pip install cplex"), ("pulp:nope", "check the name")],
)
def test_a_missing_solver_says_what_to_install(backend, remedy):
    with pytest.raises(varlp.SolverError, match=remedy):
        varlp.maximize(MACHINE, Mean(), backend=backend)


def test_a_missing_library_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(varlp.SolverError, match="pip install cvxpy"):
        varlp.maximize(MACHINE, Mean(), backend="cvxpy:HIGHS")


def awkward():
    states = ["a b", "a_b", "A_B", "é", "日本", "1e5", "x" * 300, "x" * 301, "$:<=", (-0.5, 1)]
    mdp = MDP.from_arrays(
        np.random.default_rng(0).dirichlet(np.ones(10), (10, 2)),
        np.arange(20).reshape(10, 2),
        states=states,
        actions=["+", "-"],
    )
    limits = {"end": Frequency(actions="+") >= 0.3, "2nd; free": Frequency(actions="+") <= 0.9, "total": Mean() >= 0}
    return varlp.formulate(mdp, Mean() - 7, subject_to=limits)


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("name", [*CASES, "awkward", "dual", "milp"])
def test_files_read_back_to_the_same_optimum_in_highs_and_cbc(tmp_path, name, suffix):
    special = {
        "awkward": awkward,
        "dual": lambda: awkward().dual(),
        "milp": lambda: varlp.formulate(MACHINE, Mean(), subject_to=BUDGET, deterministic=True),
    }
    lp, path = special[name]() if name in special else program(name), tmp_path / f"model{suffix}"
    lp.write(path)
    expected = lp.solve().objective * (-1 if suffix == ".mps" and lp.sense == "max" else 1)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(expected, abs=1e-7)
    for names in (highs.getLp().col_names_, highs.getLp().row_names_):
        assert len({name.lower() for name in names}) == len(names) and all(
            re.fullmatch(r"[A-Za-z]\w{0,79}", name, re.ASCII) for name in names
        )
    subprocess.run([cbc().path, path, "-solve", "-solution", tmp_path / "cbc.txt"], check=True, capture_output=True)
    status = (tmp_path / "cbc.txt").read_text().splitlines()[0]
    assert status.startswith("Optimal") and float(status.split()[-1]) == pytest.approx(expected, abs=1e-6)


def test_explain_sets_each_row_beside_its_variable():
    explained = varlp.explain(varlp.formulate(MACHINE, Mean(), subject_to=BUDGET))
    assert re.search(
        r"labour: x\[worn, service\] \+ 6 x\[broken, repair\] <= 0.5 +\| +price of labour >= 0", explained.text
    )
    assert "primal optimum 68/11, dual optimum 68/11" in explained.text
    assert [line.split()[-1] for line in explained.text.splitlines()[-10:]] == ["0"] * 10
    risky = MDP.from_table([("50%_<b>", "a&b", "50%_<b>", 1, 1)])
    explained = varlp.formulate(risky, Mean()).explain()
    assert r"50\%\_<b>, a\&b" in explained.latex and "<b>," not in explained._repr_html_()
    with pytest.raises(varlp.LimitError, match="explain prints up to"):
        varlp.formulate(varlp.examples.queue(), Mean()).explain()


def test_notebook_tables_escape_labels():
    mdp = MDP.from_table([("<script>", "<i>", "<script>", 1, 1)])
    limits = {"<script>": Mean() <= 2}
    found, lp = (
        varlp.maximize(mdp, ValueAtRisk(0.5), subject_to=limits, horizon=2),
        varlp.formulate(mdp, Mean(), subject_to=limits),
    )
    for item in (mdp, found, found.policy, lp, lp.solve()):
        assert "&lt;script&gt;" in item._repr_html_() and "<script>" not in item._repr_html_()


def test_a_rough_solution_is_never_trusted_for_a_hook():
    with pytest.raises(varlp.SolverError, match="too rough|status"):
        varlp.maximize(
            MACHINE, Mean(), backend="cvxpy:SCS", hook=lambda m: [cp.norm(m.x) <= 0.6], solver_options={"max_iters": 5}
        )
