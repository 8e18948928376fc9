"""Goals, gaps, comparisons and reports on the command line."""

import json

import pytest

import varlp
from varlp._util import clock
from varlp.cli import main
from varlp.search.bracket import Bracketing


@pytest.fixture
def ask(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more, code=0):
        assert main([*line.split(), *more, "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return run


def test_a_goal_with_a_tail_of_another_quantity(ask):
    line = "solve --example route[side=5] --minimize --alpha 0.9 --start (0,0) --until (4,4)"
    limit, roads = varlp.ValueAtRisk(0.9, of="toll") <= 3, varlp.examples.route(5)
    expected = varlp.minimize(roads, varlp.ValueAtRisk(0.9), start=(0, 0), until=(4, 4), subject_to=limit).value
    for text in ("var(0.9, of=toll) <= 3", "prob(3, of=Toll) >= 0.9", "prob(toll <= 3) >= 0.9"):
        assert ask(line, "--constraint", text)["value"] == expected > ask(line)["value"]


def test_solve_writes_what_assess_reads(ask, tmp_path):
    (tmp_path / "today.csv").write_text("state,action\ngood,ease\nworn,service\n")
    scope = "--example maintenance --horizon 8 --start good"
    solved = ask(
        f"solve {scope} --alpha 0.1 --policy plan.xlsx --compact --save best.varlp --report r.html --against today.csv"
    )
    rows = ask(f"assess {scope} plan.xlsx best.varlp --policy now=today.csv --measure risk:var(0.1) --measure mean")
    assert [row["policy"] for row in rows] == ["plan", "best", "now"] and rows[2]["risk"] < rows[0]["risk"] == solved[
        "value"
    ]
    assert rows[0]["mean"] == pytest.approx(solved["mean"]) and "today" in (tmp_path / "r.html").read_text(
        encoding="utf-8"
    )


def test_confidence_and_gap(ask):
    varlp.write(varlp.examples.sample_log(varlp.examples.maintenance(), 400), "log.csv")
    found = ask("solve log.csv --log --objective mean --confidence 0.9")
    assert found["estimated"] and found["assured"] < found["value"]
    assert 0.002 < ask("solve --example maintenance --alpha 0.1 --discount 0.9 --start good --gap 0.05")["gap"] <= 0.05


def test_a_time_out_still_writes_the_best_policy_so_far(ask, monkeypatch):
    solve_on = Bracketing.on

    def late(self, grid, coarser, *rest):
        clock.current().started -= 1e6 * (coarser is not None)
        return solve_on(self, grid, coarser, *rest)

    monkeypatch.setattr(Bracketing, "on", late)
    found = ask(
        "solve --example maintenance --alpha 0.1 --discount 0.9 --start good --time-limit 1e5 --save so_far.varlp",
        code=4,
    )
    assert found["value"] is None and found["solution"]["value"] == varlp.load("so_far.varlp").value
    assert ask("verify --example maintenance so_far.varlp")["holds"]
