"""Layouts of arrays, labelled matrices, separate rewards, and cells as a sheet shows them."""

import datetime
import itertools
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import varlp
from varlp import MDP, Mean, ModelError, ModelWarning, ValueAtRisk

HEADER = ["state", "action", "next_state", "probability", "reward"]
MOVES = {
    "wait": pd.DataFrame([[0.9, 0.1], [0, 1]], ["well", "ill"], ["well", "ill"]),
    "treat": pd.DataFrame([[0.3, 0.7], [None, 1]], ["ill", "well"], ["ill", "well"]),
}
PAY = pd.DataFrame({"treat": [-5, None], "wait": [1, 10]}, ["ill", "well"])


def test_p_and_r_may_each_have_their_own_layout(tmp_path):
    P, R = (
        np.array([[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]]),
        np.array([[[6, -5], [7, 12.0]], [[10, 17], [-14, 13]]]),
    )

    def cells(by_action):
        listed = np.empty((1, 2), object)
        listed[0, :] = list(by_action)
        return listed

    for p, r in itertools.product(*([cells(each), each.transpose(1, 2, 0)] for each in (P, R))):
        savemat(tmp_path / "m.mat", {"P": p, "R": r})
        for axes in ["ssa", None][: 1 + (p.dtype == object)]:
            assert varlp.maximize(varlp.read(tmp_path / "m.mat", axes=axes), ValueAtRisk(0.2)).value == 10
    savemat(tmp_path / "m.mat", {"P": cells(P), "R": np.array([1.0, 2.0])})
    assert varlp.read(tmp_path / "m.mat").outcomes(1, 0)[0][2] == 2


def test_a_guessed_layout_warns():
    P, R = np.array([[[1, 0], [1, 0]], [[0, 1], [0, 1]]]), np.array([[0, 0], [1, 1]])
    with pytest.warns(ModelWarning, match="could be 'sas' or 'ass'"):
        assert varlp.maximize(MDP.from_arrays(P, R), ValueAtRisk(0.1), start=0).value == 0
    assert varlp.maximize(MDP.from_arrays(P, R, "ass"), ValueAtRisk(0.1), start=0).value == 1


def test_matrices_are_matched_by_label_in_frames_and_in_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "m.xlsx") as book:
        for name, frame in (MOVES | {"Rewards": PAY, "visits": PAY.abs()}).items():
            frame.to_excel(book, sheet_name=name)
    forms = (
        MDP.from_arrays(MOVES, PAY),
        MDP.from_arrays(list(MOVES.values()), PAY, actions=list(MOVES)),
        varlp.read(tmp_path / "m.xlsx"),
    )
    for mdp in forms:
        assert mdp.actions_in("well") == ("wait",) and sorted(mdp.outcomes("ill", "treat")) == [
            ("ill", 0.3, -5),
            ("well", 0.7, -5),
        ]
    assert varlp.maximize(forms[2], Mean("VISITS")).value == pytest.approx(75 / 8)
    with pytest.raises(ModelError, match="unknown label in the rows of R: 'sick'"):
        MDP.from_arrays(MOVES, PAY.rename({"ill": "sick"}))


def test_rewards_in_a_table_of_their_own(machine, tmp_path):
    rows = machine.to_frame()
    rows[HEADER[:4]].to_csv(tmp_path / "moves.csv", index=False)
    for keys in (HEADER[:2], HEADER[:3]):
        rows[[*keys, "reward", "labour"]].drop_duplicates()[::-1].to_csv(tmp_path / "pay.csv", index=False)
        assert (
            varlp.read(tmp_path / "moves.csv", rewards=tmp_path / "pay.csv")
            .to_frame()
            .equals(MDP.from_table(rows).to_frame())
        )
    with pytest.warns(ModelWarning, match="no reward in the table"):
        assert MDP.from_table(rows[HEADER[:4]], rewards={"state": ["broken"], "cost": [9]}).outcomes(
            "broken", "repair"
        ) == [("good", 1, 9)]
    assert MDP.from_log({"s": [0] * 10, "a": [0] * 10, "sp": [0] * 10, "r": [1] * 10}).n_pairs == 1


def test_cells_are_read_as_the_sheet_shows_them(machine, tmp_path):
    path, day = tmp_path / "m.xlsx", datetime.date(2024, 1, 1)

    def book(*rows, header=HEADER):
        made = openpyxl.Workbook()
        for row in (header, *rows):
            made.active.append(row)
        made.save(path)
        return path

    machine.to_frame().set_index(HEADER[:3]).to_excel(path)
    assert varlp.read(path).to_frame().equals(MDP.from_table(machine.to_frame()).to_frame())
    assert varlp.read(book([day, "go", day, 1, 1])).states == ("2024-01-01",)
    for rows, header in (
        [[["a", "go", "a", "=1-0", 1]], HEADER],
        [[["a", "go", "a", 1, 1, "=2*E2"]], [*HEADER, "wear"]],
    ):
        with pytest.raises(ModelError, match="row 2.*formula with no stored value"):
            varlp.read(book(*rows, header=header))
    with (
        zipfile.ZipFile(book([0.2, "up", 0.35, 1, 1], [0.3, "down", 0.2, 1, 5])) as plain,
        zipfile.ZipFile(tmp_path / "sum.xlsx", "w") as summed,
    ):
        for name in plain.namelist():
            summed.writestr(name, plain.read(name).replace(b"<v>0.35</v>", b"<f>A2+0.1</f><v>0.30000000000000004</v>"))
    assert varlp.read(tmp_path / "sum.xlsx").states == ("0.2", "0.3")
