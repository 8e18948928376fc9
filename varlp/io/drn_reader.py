"""Reading Storm's explicit DRN format.

Files have millions of lines, but few that differ by more than a leading number. So those numbers are read by NumPy, and
each distinct remainder is parsed once.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

import numpy as np

from varlp._util.arrays import Array
from varlp.errors import ModelError
from varlp.io.explicit import check_count, number, whole
from varlp.model import MDP, Label, labels
from varlp.model.choices import UNNAMED, Choices, storm_valuations
from varlp.tables.text import read_text

T = TypeVar("T")
LABELS_COMMENT = "// varlp labels: "
NO_START_COMMENT = "// varlp: no start"
_AFTER_STATE = re.compile(r"(?:\s*\[([^\]]*)\])?(\s.*|)")
_ACTION = re.compile(r"action\s+([^\[]*?)\s*(?:\[([^\]]*)\])?")
_BLANK = np.isin(np.arange(256), list(b" \t\v\f"))
MOST_DIGITS = 18


class _Lines:
    """The lines of the model's part. Line i is data[begin[i] : end[i]], without its indent."""

    def __init__(self, text: str, first_number: int) -> None:
        self._data, self._first_number = text.encode(errors="replace") + b"\n", first_number
        self._bytes = np.frombuffer(self._data, np.uint8)
        self._end = np.flatnonzero(self._bytes == ord("\n"))
        self.begin = self.past_blanks(np.append(0, self._end[:-1] + 1))
        self._initial = self._bytes[self.begin]

    def past_blanks(self, at: Array) -> Array:
        at, going = at.copy(), np.flatnonzero(_BLANK[self._bytes[at]])
        while len(going):
            at[going] += 1
            going = going[_BLANK[self._bytes[at[going]]]]
        return at

    def starting(self, word: str) -> Array:
        found = np.flatnonzero(self._initial == ord(word[0]))
        for offset, letter in enumerate(word[1:], 1):
            found = found[self._bytes[self.begin[found] + offset] == ord(letter)]
        return found

    def others(self, *kinds: Array) -> Array:
        rest = self.begin < self._end
        rest[np.concatenate(kinds)] = False
        return np.flatnonzero(rest)

    def place(self, line: int) -> str:
        return f"line {line + self._first_number}"

    def text(self, line: int) -> str:
        return self._data[self.begin[line] : self._end[line]].decode(errors="replace").strip()

    def refuse(self, line: int) -> NoReturn:
        raise ModelError(
            f"{self.place(line)}: cannot read {self.text(line)[:40]!r}; expected a state, an action or 'target : "
            "probability'"
        )

    def indices(self, lines: Array, start: Array, end: int) -> tuple[Array, Array]:
        """The number below `end` that stands at `start` in each line, and where it stops."""
        values, at, going = np.zeros(len(lines), np.int64), start.copy(), np.arange(len(lines))
        for _ in range(MOST_DIGITS):
            going = going[self._bytes[at[going]] - np.uint8(ord("0")) < 10]
            values[going] = 10 * values[going] + (self._bytes[at[going]] - np.uint8(ord("0")))
            at[going] += 1
        for bad in np.flatnonzero((at == start) | (values >= end))[:1]:
            if at[bad] > start[bad]:
                whole(str(values[bad]), self.place(lines[bad]), end)
            self.refuse(lines[bad])
        return values, at

    def parsed(self, lines: Array, start: Array, parse: Callable[[str, int], T]) -> tuple[list[T], Array]:
        """parse(text, line) of the distinct remainders from `start`, and which each line has."""
        data, first = self._data, dict[bytes, int]()
        spans = enumerate(zip(start.tolist(), self._end[lines].tolist()))
        leader = np.array([first.setdefault(data[a:b], position) for position, (a, b) in spans], np.int64)
        found = [parse(text.decode(errors="replace").rstrip(), lines[position]) for text, position in first.items()]
        return found, np.searchsorted(list(first.values()), leader)


def _header(text: str) -> dict[str, str]:
    """A value on a line of its own keeps its blanks."""
    fields, key = dict[str, str](), ""
    for line in text.split("\n"):
        if line.strip().startswith("@"):
            key, _, value = line.strip().partition(":")
            fields[key] = value.strip()
        elif key and line.strip() and not line.lstrip().startswith("//"):
            fields[key] = f"{fields[key]} {line}" if fields[key] else line
    return fields


def _reward_names(listed: str, body: str) -> list[str]:
    """Storm writes each name and a blank, and an unnamed reward model's name is empty."""
    names, first = listed.split(), re.search(r"^[ \t]*(?:state|action) [^\n\[]*\[([^\]\n]*)\]", body, re.MULTILINE)
    if first and first[1].count(",") == len(names):
        names.insert([*listed.split(" "), ""].index(""), "unnamed" if UNNAMED in names else UNNAMED)
    if len(set(names)) < len(names):
        raise ModelError("two reward models have the same name; rename one")
    return names


class _Body:
    def __init__(self, lines: _Lines, n_states: int, names: list[str]) -> None:
        self._lines, self._n_states, self._names = lines, n_states, names
        self._states, self._actions, self._comments = (
            lines.starting("state"),
            lines.starting("action"),
            lines.starting("//"),
        )
        self.moves = lines.others(self._states, self._actions, self._comments)

    def _rewards(self, text: str | None, line: int) -> list[float]:
        place, count = self._lines.place(line), len(self._names)
        values = [number(each, place) for each in text.split(",")] if text else [0.0] * count
        if len(values) != count:
            raise ModelError(f"{place}: {len(values)} rewards for {count} reward models; give one for each")
        return values

    def _state(self, text: str, line: int) -> tuple[list[float], list[str]]:
        match = _AFTER_STATE.fullmatch(text) or self._lines.refuse(line)
        return self._rewards(match[1], line), [
            quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', match[2])
        ]

    def _action(self, text: str, line: int) -> tuple[list[float], str | None]:
        match = _ACTION.fullmatch(text) or self._lines.refuse(line)
        return self._rewards(match[2], line), None if match[1] in ("", "__NOLABEL__") else match[1]

    def _probability(self, text: str, line: int) -> float:
        before, colon, after = text.partition(":")
        return (
            self._lines.refuse(line) if before.strip() or not colon else number(after.strip(), self._lines.place(line))
        )

    def _nesting(self) -> tuple[Array, Array]:
        """Each action's state, and each transition's action."""
        state, choice = np.searchsorted(self._states, self._actions) - 1, np.searchsorted(self._actions, self.moves) - 1
        astray = np.append(state, -2)[choice] != np.searchsorted(self._states, self.moves) - 1
        for line in np.append(self._actions[state < 0], self.moves[astray])[:1]:
            self._lines.refuse(line)
        return state, choice

    def _variables(self) -> dict[str, Array]:
        lines = self._lines.starting("//[")
        return (
            storm_valuations([self._lines.text(line)[2:] for line in lines])
            if np.array_equal(lines, self._states + 1)
            else {}
        )

    def choices(self, claimed: int | None) -> Choices:
        lines, (state, choice) = self._lines, self._nesting()
        numbers, rest = lines.indices(
            self._states, lines.past_blanks(lines.begin[self._states] + len("state")), self._n_states
        )
        for expected in np.flatnonzero(numbers != np.arange(len(numbers)))[:1]:
            raise ModelError(
                f"{lines.place(self._states[expected])}: expected state {expected}; states come in order from 0"
            )
        states, state_kind = lines.parsed(self._states, rest, self._state)
        actions, action_kind = lines.parsed(self._actions, lines.begin[self._actions], self._action)
        target, rest = lines.indices(self.moves, lines.begin[self.moves], self._n_states)
        chances, chance_kind = lines.parsed(self.moves, rest, self._probability)
        check_count("states", self._n_states, len(numbers))
        check_count("choices", len(state) if claimed is None else claimed, len(state))
        if not len(choice) or not np.bincount(choice, minlength=len(state)).all():
            raise ModelError("an action has no transitions; the file is cut short or damaged, so export it again")
        paid = (
            np.array([each for each, _ in states]).T[:, state_kind[state]]
            + np.array([each for each, _ in actions]).T[:, action_kind]
        )
        names: dict[str | None, int] = {}
        name = np.array([names.setdefault(each, len(names)) for _, each in actions])[action_kind]
        sets = dict.fromkeys(label for _, each in states for label in each)
        members = {label: np.flatnonzero(np.array([label in each for _, each in states])[state_kind]) for label in sets}
        moves = (
            choice,
            target,
            np.array(chances)[chance_kind],
            {key: each[choice] for key, each in zip(self._names, paid)},
        )
        return Choices(self._n_states, state, name, list(names), *moves, members, self._variables())


def read_drn(path: Path, reward: str | None = None, encoding: str | None = None) -> MDP:
    text = read_text(path, encoding)
    if not (divide := re.search(r"^[ \t]*@model[ \t]*$", text, re.MULTILINE)):
        raise ModelError("there is no @model line, so this is not a DRN file; export it from Storm again")
    head, rest = text[: divide.start()], text[divide.end() :]
    header = _header(head)
    if header.get("@type", "").strip().upper() not in ("MDP", "DTMC") or header.get("@parameters"):
        raise ModelError(f"the model's type is {header.get('@type')!r}; export an MDP or a DTMC, without parameters")
    n_states, *claimed = (
        whole(header.get(key, "").strip(), key)
        for key in ("@nr_states", "@nr_choices")[: 1 + ("@nr_choices" in header)]
    )
    lines = _Lines(rest, head.count("\n") + 1)
    body = _Body(lines, n_states, _reward_names(header.get("@reward_models", ""), rest))
    choices = body.choices(next(iter(claimed), None))
    labelled, quantities, sets = _own_labels(head, choices)
    if NO_START_COMMENT in head:
        choices.sets = {name: each for name, each in choices.sets.items() if name != "init"}
    parts = choices.parts(reward, place=lambda entry: lines.place(body.moves[entry]), labelled=labelled)
    parts.quantities = {quantities.get(name, name): each for name, each in parts.quantities.items()}
    parts.state_sets = {sets.get(name, name): each for name, each in parts.state_sets.items()}
    return MDP(parts)


def _own_labels(
    head: str, choices: Choices
) -> tuple[tuple[tuple[Label, ...], Callable[[Label], Label]] | None, dict[str, str], dict[str, str]]:
    """The labels of states and actions, and the names of quantities and sets, if the file has our comment."""
    if (begin := head.find(LABELS_COMMENT)) < 0:
        return None, {}, {}
    try:
        saved = json.loads(head[begin + len(LABELS_COMMENT) : head.index("\n", begin)])
        states, written = (
            labels.from_json(saved["states"]),
            dict(zip(saved["actions"], labels.from_json(saved["actions"].values()))),
        )
        check_count("states", choices.n_states, len(states))
        actions = {label: written[str(label)] for label in choices.actions()[0]}
        hash((states, *actions.values()))
        quantities, sets = (
            {key: str(name) for key, name in saved.get(kind, {}).items()} for kind in ("quantities", "sets")
        )
        return (states, actions.__getitem__), quantities, sets
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ModelError(f"the comment {LABELS_COMMENT.strip()!r} does not fit the model; delete that line") from None
