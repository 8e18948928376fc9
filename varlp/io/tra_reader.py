"""The explicit files of PRISM and of Storm: NAME.tra, with rewards, labels and state variables in files beside it."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from varlp._util.arrays import Array
from varlp._util.limits import MAX_STATES, check_memory
from varlp.errors import ModelError
from varlp.io.explicit import check_count, number, whole
from varlp.model import MDP
from varlp.model.choices import UNNAMED, Choices, variable_values
from varlp.tables.compression import plain_name
from varlp.tables.text import read_text

Line = tuple[str, list[str]]  # its place and its fields
Entries = dict[tuple[int, ...], tuple[float, str | None, str]]  # value, name and place, by indices
PRISM_REWARDS = r"(\d*)\.(?:srew|trew|rews|rewt)"
STORM_REWARDS = r"()(?:\.(?:state|trans|tra))?\.(?:rew|srew|trew)"
MOST_IDLE_STATES = 1_000_000  # that a header may claim beyond those in the file


def _lines(name: str, text: str) -> list[Line]:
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
    """PRISM lists a Markov chain's transition once for each action that makes it."""
    entries: Entries = {}
    for place, fields in lines:
        if len(fields) - len(ends) not in (1, 2):
            raise ModelError(
                f"{place}: expected {len(ends)} indices and a number; export the file again, not in row form"
            )
        key = tuple(whole(each, place, end) for each, end in zip(fields, ends))
        value, name = number(fields[len(ends)], place), fields[-1] if len(fields) > len(ends) + 1 else None
        if key in entries and (len(ends) != 2 or name == entries[key][1]):
            raise ModelError(f"{place}: these indices stand on an earlier line too; delete one")
        entries[key] = value + entries.get(key, (0.0,))[0], name, place
    return entries


class _Export:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path, self._encoding = path, encoding
        lines = _lines(path.name, read_text(path, encoding))
        self._from_storm = bool(lines) and len(lines[0][1]) == 1 and lines[0][1][0].isalpha()
        self.moves = self._storm_moves(lines) if self._from_storm else self._prism_moves(lines)
        if not self.moves:
            raise ModelError("the model has no transitions; export it again")

    def _storm_moves(self, lines: list[Line]) -> Entries:
        if (kind := lines[0][1][0].lower()) not in ("mdp", "dtmc"):
            raise ModelError(f"the model's type is {kind!r}; export an MDP or a DTMC")
        self._ends = [MAX_STATES] * (3 if kind == "mdp" else 2)
        moves = _entries(lines[1:], self._ends)
        self.n_states = 1 + max((index for key in moves for index in (key[0], key[-1])), default=0)
        return moves

    def _prism_moves(self, lines: list[Line]) -> Entries:
        counts = _counts(self._path.name, lines)
        self.n_states, self._ends = counts[0], [counts[0], *counts[1:-1], counts[0]]
        moves = _entries(lines, self._ends)
        check_count("entries", counts[-1], len(lines))
        if len(counts) == 3:
            check_count("choices", counts[1], len({key[:2] for key in moves}))
        return moves

    def _beside(self, ending: str) -> list[tuple[re.Match[str], str, str]]:
        """The match, name and text of each file NAME + ending, compressed or not."""
        pattern = re.compile(f"{re.escape(plain_name(self._path).stem)}(?i:{ending})")
        files = {
            plain_name(file).name: file
            for file in sorted(self._path.parent.iterdir(), reverse=True)
            if file.name and file.is_file()
        }
        return [
            (match, name, read_text(files[name], self._encoding))
            for name in sorted(files)
            if (match := pattern.fullmatch(name))
        ]

    def rewards(self, wanted: str | None) -> tuple[dict[str, Array], str | None]:
        """By structure and transition; and the name of the `wanted` one, which may be given by its number."""
        ending = PRISM_REWARDS if wanted is None else PRISM_REWARDS.replace(r"\d*", rf"\d*|{re.escape(wanted)}")
        files, names, found = (
            self._beside(STORM_REWARDS if self._from_storm else ending),
            dict[str, str](),
            dict[str, Array](),
        )
        for match, _, text in files:
            if named := re.search(r'^#\s*Reward structure:?\s*"(.+)"', text, re.MULTILINE):
                names[match[1]] = named[1]
        for match, file, text in files:
            lines, name = _lines(file, text), names.setdefault(match[1], match[1] or UNNAMED)
            if not self._from_storm:
                counts = _counts(file, lines)
                check_count(f"states in {file}", counts[0], self.n_states)
                check_count("entries", counts[-1], len(lines))
            by_state = bool(lines) and len(lines[0][1]) == 2
            paid = _entries(lines, [self.n_states] if by_state else self._ends)
            for key in () if by_state else paid.keys() - self.moves.keys():
                raise ModelError(f"{paid[key][2]}: {self._path.name} has no such transition; export both files again")
            found[name] = found.get(name, 0.0) + np.array(
                [paid.get(key[:1] if by_state else key, (0.0,))[0] for key in self.moves]
            )
        if not found and self._from_storm:
            return {UNNAMED: np.zeros(len(self.moves))}, wanted
        if not found:
            stem = plain_name(self._path).stem
            raise ModelError(
                f"neither {stem}.srew nor {stem}.trew is beside it, numbered or not; export the rewards too"
            )
        return found, wanted if wanted in found else names.get(wanted or "", wanted)

    def sets(self) -> dict[str, Array]:
        members: dict[str, list[int]] = {}
        for _, file, text in self._beside(r"\.lab"):
            declared, end, listed = text.partition("#END")
            names = (
                {name: name for name in declared.split()[1:]} if end else dict(re.findall(r'([0-9]+)="([^"]*)"', text))
            )
            members = {name: [] for name in names.values()}
            for state, marks in re.findall(r"^[ \t]*([0-9]+)(?::|[ \t])(.*)$", listed if end else text, re.MULTILINE):
                for mark in marks.split():
                    if mark not in names:
                        raise ModelError(
                            f"{file}: state {state} has the label {mark!r}, which is not declared; export it again"
                        )
                    members[names[mark]].append(whole(state, file, self.n_states))
        return {name: np.array(states, int) for name, states in members.items()}

    def variables(self) -> dict[str, Array]:
        for _, file, text in self._beside(r"\.sta"):
            rows = re.findall(r"^[ \t]*(?:([0-9]+):)?\((.*)\)[ \t]*$", text, re.MULTILINE)
            table = [
                row.replace(" ", "").split(",")
                for _, row in rows[:1] + sorted(rows[1:], key=lambda row: int(row[0] or 0))
            ]
            if len(table) != self.n_states + 1 or len(set(map(len, table))) != 1:
                raise ModelError(
                    f"{file} does not list the variables of {self.n_states:,} states; export it again, or move it away"
                )
            return {name: variable_values(values) for name, *values in zip(*table)}
        return {}


def read_tra(path: Path, reward: str | None = None, absorbing: bool = False, encoding: str | None = None) -> MDP:
    """`reward` is a structure's name, or what follows NAME in its files' names. The others become quantities."""
    export = _Export(path, encoding)
    keys, (probability, labels, places) = np.array(list(export.moves)), zip(*export.moves.values())
    seen = len(np.unique(keys[:, [0, -1]]))
    if export.n_states > seen + MOST_IDLE_STATES:
        check_count("states", export.n_states, seen)
    check_memory(300.0 * export.n_states, "this model", "use a smaller one")
    pairs, first, choice = np.unique(keys[:, :-1], axis=0, return_index=True, return_inverse=True)
    names: dict[str | None, int] = {}
    name = np.array([names.setdefault(labels[at], len(names)) for at in first])
    rewards, reward = export.rewards(reward)
    moves = choice.ravel(), keys[:, -1], np.array(probability), rewards
    choices = Choices(export.n_states, pairs[:, 0], name, list(names), *moves, export.sets(), export.variables())
    return MDP(choices.parts(reward, absorbing, places.__getitem__))
