import json
import subprocess
import sys

import pandas as pd
import pytest
from conftest import DATA, reference

import varlp
from varlp import Frequency, Mean, Probability, ValueAtRisk
from varlp.cli import expressions, main

MACHINE = ["--example", "maintenance"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        try:
            returned = main(list(map(str, arguments)))
        except SystemExit as stop:
            returned = stop.code
        out, err = capsys.readouterr()
        assert returned == code, err
        return err if code and err else json.loads(out) if "--json" in arguments else out

    return call


def test_the_process_prints_a_summary_and_imports_nothing_heavy():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "varlp",
        "solve",
        DATA / "small" / "periodic.csv",
        "--alpha",
        "0.51",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "value         4\n" in done.stdout and "certificate   holds" in done.stdout
    assert not any(f" {heavy}\n" in done.stderr for heavy in ("pandas", "cvxpy", "pulp", "matplotlib", "openpyxl"))


def test_the_public_machine(run):
    assert (
        run("solve", reference("public/machine.csv"), "--alpha", 0.1, "--horizon", 20, "--start", 1, "--json")["value"]
        == -12
    )


def test_constraints_objectives_and_outputs(run, tmp_path):
    found = run(
        *("solve", *MACHINE, "--objective", "mean", "--constraint", "hours: mean(labour) <= 0.5", "--json"),
        *("--policy", "p.xlsx", "--distribution", "d.csv", "--trace", "t.tsv", "--save", "s.varlp"),
    )
    assert found["value"] == pytest.approx(68 / 11) and found["constraints"]["hours"]["shadow_price"] == pytest.approx(
        12 / 11
    )
    assert pd.read_excel("p.xlsx").groupby("state")["probability"].sum().tolist() == pytest.approx([1, 1, 1])
    law = pd.read_csv("d.csv")
    assert law["value"] @ law["probability"] == pytest.approx(68 / 11) and len(pd.read_csv("t.tsv", sep="\t")) == 1
    run("convert", *MACHINE, "-o", "m.csv")
    assert run("verify", "m.csv", "s.varlp", "--json")["holds"] and "holds" in run("verify", *MACHINE, "s.varlp")
    (tmp_path / "m.csv").write_text((tmp_path / "m.csv").read_text().replace("-2.0", "2.0"))
    assert "FAILS" in run("verify", "m.csv", "s.varlp", code=1)


def test_check_frontier_export_and_info(run):
    assert run("check", *MACHINE, "--alpha", 0.1, "--horizon", 6, "--start", "good", "--json")["value"] == 38
    steps = run("frontier", *MACHINE, "--alpha", 0.1, "--constraint", "mean(labour)<=1", "--over", "bound", "--json")
    assert [step["value"] for step in steps] == [-2, 6] and steps[0]["bound"] == pytest.approx(1 / 9)
    assert run("frontier", *MACHINE, "--json")[0]["alpha_from"] == 0
    assert run("export", *MACHINE, "--alpha", 0.1, "-o", "a.lp", "--json")["target"] == -2
    assert "negate" in run("export", *MACHINE, "--objective", "mean", "-o", "a.mps")
    facts = run("info", DATA / "small" / "two-closed-classes.csv", "--json")
    assert (facts["structure"], facts["end_components"], facts["transient_states"], facts["reward_grid"]) == (
        "multichain",
        4,
        1,
        1,
    )
    assert "non-zeros" in run("info", *MACHINE, "--horizon", 10)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["solve", "absent.csv", "--alpha", 0.1], 2, "no such file"),
        (["solve", *MACHINE], 2, "--alpha"),
        (["solve", *MACHINE, "--alpha", 10], 2, "write 0.1"),
        (["solve", *MACHINE, "--alpha", 0.1, "--start", "new"], 2, "unknown start state"),
        (["solve", *MACHINE, "--alpha", 0.1, "--start", "good", "--horizon", 10**9], 2, "shorter horizon"),
        (["solve", *MACHINE, "--alpha", 0.1, "--policy", "no/p.csv"], 2, "no folder"),
        (["solve", *MACHINE, "--alpha", 0.1, "--constraint", "mean(labour) <= 0"], 3, "0.1111111112"),
        (["solve", *MACHINE, "--alpha", 0.1, "--time-limit", 0], 4, "time limit"),
        (["solve", *MACHINE, "--alpha", 0.1, "--backend", "pulp:nope"], 1, "no solver"),
        (["solve", "--example", "queue[size=3]", "--alpha", 0.1], 2, "states"),
        (["verify", *MACHINE, DATA / "machine.drn"], 2, "not a saved solution"),
    ],
)
def test_exit_codes_and_messages(run, arguments, code, message):
    assert message in run(*arguments, code=code)


def test_costs_need_a_sense_and_the_model_is_never_overwritten(run, tmp_path):
    (tmp_path / "c.csv").write_text("from,action,to,prob,cost\ns,a,s,1,5\ns,b,s,1,2\n")
    assert "--minimize" in run("solve", "c.csv", "--alpha", 0.9, code=2)
    assert run("solve", "c.csv", "--alpha", 0.9, "--minimize", "--json")["value"] == 2
    assert "overwrite" in run("solve", "c.csv", "--alpha", 0.9, "--minimize", "--policy", "./c.csv", code=2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mean(labour)<=0.2", Mean("labour") <= 0.2),
        ("-1e-3 <= Mean()", Mean() >= -0.001),
        (
            "2*mean('labour') - freq(actions=push|ease) = 5%",
            2 * Mean("labour") - Frequency(actions=["push", "ease"]) == 0.05,
        ),
        ("frequency(states=[good, worn], stages=0..2) >= 1", Frequency(["good", "worn"], stages=[0, 1, 2]) >= 1),
        ("prob(at_most=-2) <= .1", Probability(at_most=-2) <= 0.1),
        ("prob(reward <= -2) <= mean()", Probability(at_most=-2, of="reward") <= Mean()),
        ("floor: var(0.1) >= -1.5", ValueAtRisk(0.1) >= -1.5),
    ],
)
def test_constraint_text(machine, text, expected):
    assert str(expressions.constraint(text, machine, "max")[1]) == str(expected)


@pytest.mark.parametrize(
    "text",
    [
        "open('x','w') <= 1",
        "__import__('os').getcwd() <= 1",
        "mean() < 1",
        "1 <= mean() <= 2",
        "mean( <= 1",
        "mean()*mean() <= 1",
    ]
    + ["mean() <=", "1 <= 2", "var(0.1, labor) >= 1", "mean() 2 <= 1", "mean() <= 2**3", "freq(colour=red) <= 1"],
)
def test_other_text_is_refused_and_never_run(machine, text):
    with pytest.raises(varlp.ModelError):
        varlp.maximize(machine, Mean(), subject_to=expressions.constraint(text, machine, "max")[1])


def test_a_tuple_start(microgrid):
    assert expressions.start("0.0, 0.4, 0.6", microgrid) == (0.0, 0.4, 0.6)
