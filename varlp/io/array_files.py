"""Arrays in NumPy's .npz and MATLAB's .mat files."""

from __future__ import annotations

import io
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from scipy import sparse

from varlp._util.types import UserInput
from varlp.errors import ModelError, listing, unknown
from varlp.io.archive import opened, read_array
from varlp.model import MDP
from varlp.model.from_arrays import TO_SAS, fits, numeric
from varlp.model.from_labelled import matrix_list
from varlp.tables.text import read_bytes

_Cells = dict[str, dict[str, UserInput]]  # a variable's arrays by CELL and PART, as mat_to_npz.py names them
HDF5 = 73  # the exit code of mat_to_npz.py for such a file
USUAL_KEYS = {
    "P": ("p", "transitions", "transition", "q", "t"),
    "R": ("r", "rewards", "reward"),
    "cost": ("cost", "costs", "c"),
    "states": ("states",),
    "actions": ("actions",),
    "axes": ("axes",),
    "pair_states": ("s_indices", "pair_states"),
    "pair_actions": ("a_indices", "pair_actions"),
}


def read_npz(path: Path, keys: Mapping[str, str] | None = None, axes: str | None = None) -> MDP:
    """The model in NumPy's file. `keys` maps roles to the names of its arrays."""
    with opened(path, "an .npz file") as archive:
        names = {name.removesuffix(".npy"): name for name in archive.namelist()}
        found = _chosen(list(names), lambda name: read_array(archive, names[name]), keys or {})
    return _model(found, axes)


def read_mat(path: Path, keys: Mapping[str, str] | None = None, axes: str | None = None) -> MDP:
    """The model in MATLAB's file. `keys` maps roles to the names of its variables."""
    variables = _mat_variables(path)
    found = _chosen(list(variables), lambda name: _mat_value(variables[name]), keys or {})
    for role, value in found.items():
        if role in ("states", "actions"):
            found[role] = _mat_labels(value)
        elif isinstance(value, list):
            found[role] = matrix_list(value)
    if not axes and found["P"].dtype == object:
        axes = "ssa"  # P is a cell array, so this is for R: MATLAB's arrays are S×S×A
    return _model(found, axes)


def _mat_variables(path: Path) -> dict[str, _Cells]:
    """The variables of a .mat file, which is read in a process of its own."""
    script = Path(__file__).with_name("mat_to_npz.py")
    child = subprocess.run([sys.executable, "-P", script], input=read_bytes(path), capture_output=True)
    if child.returncode == HDF5:
        raise ModelError("this .mat file is version 7.3, which is HDF5; save it in MATLAB with save(..., '-v7')")
    if child.returncode:
        raise ModelError("this is damaged, or is not a .mat file; save it again")
    variables: dict[str, _Cells] = {}
    for key, array in np.load(io.BytesIO(child.stdout), allow_pickle=False).items():
        name, cell, part = key.rsplit("/", 2)
        variables.setdefault(name, {}).setdefault(cell, {})[part] = array
    return variables


def _mat_value(cells: _Cells) -> UserInput:
    """A variable as an array or a sparse matrix; a cell array as a list of those."""

    def matrix(parts: dict[str, UserInput]) -> UserInput:
        if "dense" in parts:
            return parts["dense"]
        return sparse.csc_array((parts["data"], parts["indices"], parts["indptr"]), tuple(parts["shape"]))

    if "-" in cells:
        return matrix(cells["-"])
    return [matrix(parts) for parts in cells.values()]


def _mat_labels(value: UserInput) -> list[UserInput]:
    """Labels, without the blanks with which MATLAB pads the rows of a character array."""
    labels = [label for item in value for label in np.ravel(item).tolist()]
    return [label.strip() if isinstance(label, str) else label for label in labels]


def _chosen(names: list[str], get: Callable[[str], UserInput], keys: Mapping[str, str]) -> dict[str, UserInput]:
    """The arrays by role. A key of the user's that names no role is a further quantity."""
    for name in keys.values():
        if name not in names:
            raise unknown("array", name, names)
    chosen = dict(keys)
    free = [name for name in names if name not in keys.values()]
    for role, usual in USUAL_KEYS.items():
        is_paid_already = role in ("R", "cost") and ("R" in chosen or "cost" in chosen)
        if role in chosen or is_paid_already:
            continue
        matches = [name for key in usual for name in free if name.lower() == key]
        if matches:
            chosen[role] = matches[0]
    for role in ("P", "cost" if "cost" in chosen else "R"):
        if role not in chosen:
            raise ModelError(
                f"no array is named {role} among {listing(names)}; pass keys={{{role!r}: ...}} (--key {role}=NAME)"
            )
    return {role: get(name) for role, name in chosen.items()}


def _model(found: dict[str, UserInput], axes: str | None) -> MDP:
    """The model in arrays by role. Those of no known role are quantities."""
    reward_name = "reward" if "R" in found else "cost"
    P = found.pop("P")
    R = found.pop("R" if "R" in found else "cost")
    labels = {role: np.ravel(found.pop(role)).tolist() for role in ("states", "actions") if role in found}
    stored_axes = "".join(map(str, np.ravel(found.pop("axes", "")))) or None
    if "pair_states" in found and "pair_actions" in found:
        mdp = MDP.from_pairs(P, R, found.pop("pair_states"), found.pop("pair_actions"), quantities=found, **labels)
    else:
        mdp = MDP.from_arrays(P, R, axes or stored_axes or _only_fitting_axes(P), quantities=found, **labels)
    mdp.parts.reward_name = reward_name
    return MDP(mdp.parts)


def _only_fitting_axes(P: UserInput) -> str | None:
    """The layout of a dense P, by its shape and else by its sums. One that stays ambiguous is refused."""
    if sparse.issparse(P) or np.ndim(P) != 3 or not np.size(P):
        return None
    array = numeric(P, "P")
    fitting = [axes for axes in TO_SAS if fits(P, axes)]
    if not fitting:
        return None
    if len(fitting) == 1 or P.size == 1:
        return fitting[0]
    with np.errstate(all="ignore"):
        stochastic = [axes for axes in fitting if np.allclose(array.transpose(TO_SAS[axes]).sum(axis=2), 1, atol=0.01)]
    if len(stochastic) == 1:
        return stochastic[0]
    raise ModelError(
        f"P has shape {P.shape}, which could be {' or '.join(map(repr, stochastic or fitting))}; "
        "say which with axes= (--axes)"
    )
