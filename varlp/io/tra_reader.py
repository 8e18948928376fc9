"""The explicit files of PRISM and of Storm: NAME.tra, with rewards, labels and state variables in files beside it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array
from varlp._util.limits import MAX_STATES, check_memory
from varlp.errors import ModelError
from varlp.io.explicit import check_count, number, whole
from varlp.model import MDP
from varlp.model.choices import UNNAMED, Choices, coded_names, variable_values
from varlp.tables.compression import plain_name
from varlp.tables.text import read_text

Line = tuple[str, list[str]]  # its place and its fields
Entries = dict[tuple[int, ...], tuple[float, str | None, str]]  # value, action and place, by indices
PRISM_REWARDS = r"(\d*)\.(?:srew|trew|rews|rewt)"
STORM_REWARDS = r"()(?:\.(?:state|trans|tra))?\.(?:rew|srew|trew)"
MOST_IDLE_STATES = 1_000_000  # that a header may claim beyond those in the file


class _Companion(NamedTuple):
    """A file beside NAME.tra."""

    structure: str  # for rewards: what follows NAME, such as PRISM's number for the reward structure
    name: str
    text: str


def _lines(name: str, text: str) -> list[Line]:
    """The lines of a file that are neither empty nor comments."""
    numbered = enumerate(text.split("\n"), 1)
    return [
        (f"{name}, line {n}", line.split())
        for n, line in numbered
        if line.strip() and not line.lstrip().startswith("#")
    ]


def _counts(name: str, lines: list[Line]) -> list[int]:
    """Take PRISM's header off the lines."""
    place, fields = lines.pop(0) if lines else (name, [])
    if len(fields) not in (2, 3):
        raise ModelError(
            f"{place}: expected PRISM's header of two or three counts, or Storm's 'mdp' or 'dtmc'; "
            "export the model again"
        )
    return [whole(each, place) for each in fields]


def _entries(lines: list[Line], ends: list[int]) -> Entries:
    """Lines of indices, each below its entry of `ends`, then a number and perhaps an action.

    PRISM lists a Markov chain's transition once for each action that makes it. Those are added up.
    """
    is_chain = len(ends) == 2
    entries: Entries = {}
    for place, fields in lines:
        if len(fields) - len(ends) not in (1, 2):
            raise ModelError(
                f"{place}: expected {len(ends)} indices and a number; export the file again, not in row form"
            )
        key = tuple(whole(each, place, end) for each, end in zip(fields, ends))
        value = number(fields[len(ends)], place)
        action = fields[-1] if len(fields) > len(ends) + 1 else None
        earlier_value = 0.0
        if key in entries:
            earlier_value, earlier_action, _ = entries[key]
            if not is_chain or action == earlier_action:
                raise ModelError(f"{place}: these indices stand on an earlier line too; delete one")
        entries[key] = (value + earlier_value, action, place)
    return entries


class _Export:
    """The transitions in NAME.tra, and what the files beside it say of them."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path = path
        self._encoding = encoding
        lines = _lines(path.name, read_text(path, encoding))
        first_fields = lines[0][1] if lines else []
        self._from_storm = len(first_fields) == 1 and first_fields[0].isalpha()
        self.moves = self._storm_moves(lines) if self._from_storm else self._prism_moves(lines)
        if not self.moves:
            raise ModelError("the model has no transitions; export it again")

    def _storm_moves(self, lines: list[Line]) -> Entries:
        _, first_fields = lines[0]
        kind = first_fields[0].lower()
        if kind not in ("mdp", "dtmc"):
            raise ModelError(f"the model's type is {kind!r}; export an MDP or a DTMC")
        self._ends = [MAX_STATES] * (3 if kind == "mdp" else 2)
        moves = _entries(lines[1:], self._ends)
        self.n_states = 1 + max((index for key in moves for index in (key[0], key[-1])), default=0)
        return moves

    def _prism_moves(self, lines: list[Line]) -> Entries:
        counts = _counts(self._path.name, lines)
        self.n_states = counts[0]
        self._ends = [counts[0], *counts[1:-1], counts[0]]
        moves = _entries(lines, self._ends)
        check_count("entries", counts[-1], len(lines))
        if len(counts) == 3:
            check_count("choices", counts[1], len({key[:2] for key in moves}))
        return moves

    def _beside(self, ending: str) -> list[_Companion]:
        """Each file NAME + ending, compressed or not. A group in that pattern gives the reward structure."""
        pattern = re.compile(f"{re.escape(plain_name(self._path).stem)}(?i:{ending})")
        files = {
            plain_name(file).name: file
            for file in sorted(self._path.parent.iterdir(), reverse=True)  # so that an uncompressed file wins
            if file.name and file.is_file()
        }
        companions = []
        for name in sorted(files):
            if match := pattern.fullmatch(name):
                structure = match[1] if pattern.groups else ""
                companions.append(_Companion(structure, name, read_text(files[name], self._encoding)))
        return companions

    def rewards(self, wanted: str | None) -> tuple[dict[str, Array], str | None]:
        """By structure and transition; and the name of the `wanted` one, which may be given by its number."""
        files = self._beside(self._reward_ending(wanted))
        if not files:
            if self._from_storm:
                return {UNNAMED: np.zeros(len(self.moves))}, wanted
            stem = plain_name(self._path).stem
            raise ModelError(
                f"neither {stem}.srew nor {stem}.trew is beside it, numbered or not; export the rewards too"
            )
        names = _structure_names(files)
        rewards: dict[str, Array] = {}
        for file in files:
            name = names[file.structure]
            rewards[name] = rewards.get(name, 0.0) + self._paid_by_transition(file)
        if wanted not in rewards:
            wanted = names.get(wanted or "", wanted)
        return rewards, wanted

    def _reward_ending(self, wanted: str | None) -> str:
        """The pattern of what follows NAME in the name of a file of rewards."""
        if self._from_storm:
            return STORM_REWARDS
        if wanted is None:
            return PRISM_REWARDS
        return PRISM_REWARDS.replace(r"\d*", rf"\d*|{re.escape(wanted)}")

    def _paid_by_transition(self, file: _Companion) -> Array:
        """What a file of state rewards or of transition rewards pays on each transition."""
        lines = _lines(file.name, file.text)
        if not self._from_storm:
            counts = _counts(file.name, lines)
            check_count(f"states in {file.name}", counts[0], self.n_states)
            check_count("entries", counts[-1], len(lines))
        is_by_state = bool(lines) and len(lines[0][1]) == 2
        if is_by_state:
            paid = _entries(lines, [self.n_states])
            keys = [key[:1] for key in self.moves]
        else:
            paid = _entries(lines, self._ends)
            keys = list(self.moves)
            strangers = paid.keys() - self.moves.keys()
            if strangers:
                _, _, place = paid[next(iter(strangers))]
                raise ModelError(f"{place}: {self._path.name} has no such transition; export both files again")
        return np.array([paid[key][0] if key in paid else 0.0 for key in keys])

    def sets(self) -> dict[str, Array]:
        """The states that bear each label of NAME.lab."""
        members: dict[str, list[int]] = {}
        for file in self._beside(r"\.lab"):
            declared, end, listed = file.text.partition("#END")
            if end:  # Storm declares names, and marks states with them
                names = {name: name for name in declared.split()[1:]}
            else:  # PRISM numbers the names
                names = dict(re.findall(r'([0-9]+)="([^"]*)"', file.text))
                listed = file.text
            members = {name: [] for name in names.values()}
            for state, marks in re.findall(r"^[ \t]*([0-9]+)(?::|[ \t])(.*)$", listed, re.MULTILINE):
                for mark in marks.split():
                    if mark not in names:
                        raise ModelError(
                            f"{file.name}: state {state} has the label {mark!r}, which is not declared; export it again"
                        )
                    members[names[mark]].append(whole(state, file.name, self.n_states))
        return {name: np.array(states, int) for name, states in members.items()}

    def variables(self) -> dict[str, Array]:
        """The state variables in NAME.sta: a row "(x,y)" of names, then rows "3:(1,true)"."""
        files = self._beside(r"\.sta")
        if not files:
            return {}
        file = files[0]
        rows = re.findall(r"^[ \t]*(?:([0-9]+):)?\((.*)\)[ \t]*$", file.text, re.MULTILINE)
        rows[1:] = sorted(rows[1:], key=lambda row: int(row[0] or 0))
        table = [cells.replace(" ", "").split(",") for _, cells in rows]
        if len(table) != self.n_states + 1 or len(set(map(len, table))) != 1:
            raise ModelError(
                f"{file.name} does not list the variables of {self.n_states:,} states; export it again, or move it away"
            )
        return {name: variable_values(values) for name, *values in zip(*table)}


def _structure_names(files: list[_Companion]) -> dict[str, str]:
    """Each reward structure's name: that in a comment of one of its files, or else what their names call it."""
    names = {file.structure: file.structure or UNNAMED for file in files}
    for file in files:
        if comment := re.search(r'^#\s*Reward structure:?\s*"(.+)"', file.text, re.MULTILINE):
            names[file.structure] = comment[1]
    return names


def read_tra(path: Path, reward: str | None = None, absorbing: bool = False, encoding: str | None = None) -> MDP:
    """`reward` is a structure's name, or what follows NAME in its files' names. The others become quantities."""
    export = _Export(path, encoding)
    keys = np.array(list(export.moves))  # state, choice (unless it is a chain) and target
    probability, actions, places = zip(*export.moves.values())
    n_seen = len(np.unique(keys[:, [0, -1]]))
    if export.n_states > n_seen + MOST_IDLE_STATES:
        check_count("states", export.n_states, n_seen)
    check_memory(300.0 * export.n_states, "this model", "use a smaller one")
    pairs, first_move, choice = np.unique(keys[:, :-1], axis=0, return_index=True, return_inverse=True)
    names, name = coded_names(actions[move] for move in first_move)
    rewards, reward = export.rewards(reward)
    choices = Choices(
        n_states=export.n_states,
        state=pairs[:, 0],
        name=name,
        names=names,
        choice=choice.ravel(),
        target=keys[:, -1],
        probability=np.array(probability),
        rewards=rewards,
        sets=export.sets(),
        variables=export.variables(),
    )
    return MDP(choices.parts(reward, absorbing=absorbing, place=lambda move: places[move]))
