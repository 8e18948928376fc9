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
    with opened(path, "an .npz file") as archive:
        names = {name.removesuffix(".npy"): name for name in archive.namelist()}
        found = _chosen(list(names), lambda name: read_array(archive, names[name]), keys or {})
    return _model(found, axes)


def read_mat(path: Path, keys: Mapping[str, str] | None = None, axes: str | None = None) -> MDP:
    script = Path(__file__).with_name("mat_to_npz.py")
    child = subprocess.run([sys.executable, "-P", script], input=read_bytes(path), capture_output=True)
    if child.returncode == HDF5:
        raise ModelError("this .mat file is version 7.3, which is HDF5; save it in MATLAB with save(..., '-v7')")
    if child.returncode:
        raise ModelError("this is damaged, or is not a .mat file; save it again")
    variables: dict[str, dict[str, dict[str, UserInput]]] = {}
    for key, array in np.load(io.BytesIO(child.stdout), allow_pickle=False).items():
        name, cell, part = key.rsplit("/", 2)
        variables.setdefault(name, {}).setdefault(cell, {})[part] = array

    def matrix(parts: dict[str, UserInput]) -> UserInput:
        if "dense" in parts:
            return parts["dense"]
        return sparse.csc_array((parts["data"], parts["indices"], parts["indptr"]), tuple(parts["shape"]))

    def variable(name: str) -> UserInput:
        cells = variables[name]
        return matrix(cells["-"]) if "-" in cells else [matrix(parts) for parts in cells.values()]

    found = _chosen(list(variables), variable, keys or {})
    for role in found.keys() & {"states", "actions"}:  # MATLAB pads the rows of a character array
        labels = [label for item in found[role] for label in np.ravel(item).tolist()]
        found[role] = [label.strip() if isinstance(label, str) else label for label in labels]
    for role, cells in found.items():
        if isinstance(cells, list) and role not in ("states", "actions"):
            found[role] = matrix_list(cells)
    return _model(found, axes or ("ssa" if found["P"].dtype == object else None))  # MATLAB's arrays are S×S×A


def _chosen(names: list[str], get: Callable[[str], UserInput], keys: Mapping[str, str]) -> dict[str, UserInput]:
    """The arrays by role. A key of the user's that names no role is a further quantity."""
    for name in keys.values():
        if name not in names:
            raise unknown("array", name, names)
    chosen = dict(keys)
    for role, usual in USUAL_KEYS.items():
        matches = [name for key in usual for name in names if name.lower() == key and name not in keys.values()]
        if (
            role not in chosen
            and matches
            and not (role == "R" and "cost" in keys)
            and not (role == "cost" and "R" in chosen)
        ):
            chosen[role] = matches[0]
    for role in ("P", "cost" if "cost" in chosen else "R"):
        if role not in chosen:
            raise ModelError(
                f"no array is named {role} among {listing(names)}; pass keys={{{role!r}: ...}} (--key {role}=NAME)"
            )
    return {role: get(name) for role, name in chosen.items()}


def _model(found: dict[str, UserInput], axes: str | None) -> MDP:
    reward_name = "reward" if "R" in found else "cost"
    P, R = found.pop("P"), found.pop("R" if "R" in found else "cost")
    labels = {role: np.ravel(found.pop(role)).tolist() for role in ("states", "actions") if role in found}
    stored_axes = "".join(map(str, np.ravel(found.pop("axes", "")))) or None
    if "pair_states" in found and "pair_actions" in found:
        mdp = MDP.from_pairs(P, R, found.pop("pair_states"), found.pop("pair_actions"), quantities=found, **labels)
    else:
        mdp = MDP.from_arrays(P, R, axes or stored_axes or _only_fitting_axes(P), quantities=found, **labels)
    mdp.parts.reward_name = reward_name
    return MDP(mdp.parts)


def _only_fitting_axes(P: UserInput) -> str | None:
    if sparse.issparse(P) or np.ndim(P) != 3 or not np.size(P):
        return None
    views = {axes: numeric(P, "P").transpose(order) for axes, order in TO_SAS.items()}
    fitting = [axes for axes in TO_SAS if fits(P, axes)]
    if len(fitting) > 1 and P.size > 1:
        with np.errstate(all="ignore"):
            fitting = [axes for axes in fitting if np.allclose(views[axes].sum(axis=2), 1, atol=0.01)] or fitting
        if len(fitting) > 1:
            raise ModelError(
                f"P has shape {P.shape}, which could be {' or '.join(map(repr, fitting))}; "
                "say which with axes= (--axes)"
            )
    return fitting[0] if fitting else None
