"""Writing Storm's explicit DRN format. It numbers states, so our labels travel in a comment."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any, TextIO, cast

import numpy as np

from varlp._util.arrays import owners
from varlp._util.atomic import PathLike, replacing
from varlp.errors import ModelError, listing, warn
from varlp.io.drn_reader import LABELS_COMMENT, NO_START_COMMENT
from varlp.lp.files import legal_names
from varlp.lp.program import Block
from varlp.model import MDP, labels


def _paid_on_arrival(mdp: MDP) -> MDP:
    """States become (state, reward just earned), and pay that reward at the next step."""

    quantities = mdp.parts.quantities

    def choices(copy: tuple[Any, float]) -> dict[Any, list[Any]]:
        state, earned = copy
        begin = mdp.first_pair[mdp.state_index(state)]
        return {
            action: [
                ((target, reward), chance, earned, {name: values[pair] for name, values in quantities.items()})
                for target, chance, reward in mdp.outcomes(state, action)
            ]
            for pair, action in enumerate(mdp.actions_in(state), begin)
        }

    split = MDP.from_function(choices, [(state, 0.0) for state in mdp.states])
    split.parts.reward_name = mdp.reward_name
    split.parts.start = (mdp.start, 0.0) if mdp.has_state(mdp.start) else None
    split.parts.state_sets = {
        name: frozenset(copy for copy in split.states if cast(tuple, copy)[0] in states)
        for name, states in mdp.state_sets.items()
    }
    return MDP(split.parts)


def write_drn(mdp: MDP, path: PathLike, split: bool = False) -> None:
    """Write a model without stages. With `split`, rewards by outcome are paid one step later."""
    if mdp.stages:
        raise ModelError("DRN has no stages; write one stage, mdp.stages[t], or save the model as .varlp")
    if split:
        mdp = _paid_on_arrival(mdp)
    _check_paid_by_pair(mdp)
    writer = _Writer(mdp)
    header = writer.header()
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        file.write(header)
        writer.write_states(file)


def _check_paid_by_pair(mdp: MDP) -> None:
    """Refuse a reward that depends on the outcome, and warn of such a quantity."""
    varying = np.flatnonzero(np.diff(mdp.reward_law.indptr) > 1)
    if len(varying):
        raise ModelError(
            f"{mdp.pair_name(varying[0])}: the reward depends on the outcome, which DRN cannot say, "
            "and averaging would change every quantile; "
            "pass split=True (--split) to pay each reward one step later, from a copy of the next state"
        )
    if mdp.parts.by_outcome:
        warn(
            f"DRN keeps only each pair's mean of {listing(mdp.parts.by_outcome)}, so tails of those will differ; "
            ".varlp and CSV keep all"
        )


def _legal(names: Iterable[str]) -> list[str]:
    return legal_names([Block(name, 1) for name in names])


class _Writer:
    """A model with the names that it has in the file."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp
        self._action_names = _legal(map(str, mdp.actions))
        self._reward_names = _legal((mdp.reward_name, *mdp.quantities))
        set_names = [name for name in mdp.state_sets if name != "init"]
        self._set_of_mark = dict(zip(_legal(set_names), set_names))
        self._has_start = mdp.start is not None and mdp.has_state(mdp.start)

    def header(self) -> str:
        """The text up to and with the line @model."""
        mdp = self._mdp
        own_names = {
            "sets": self._set_of_mark,
            "states": labels.to_json(mdp.states),
            "actions": dict(zip(self._action_names, labels.to_json(mdp.actions))),
            "quantities": dict(zip(self._reward_names[1:], mdp.quantities)),
        }
        comments = f"{LABELS_COMMENT}{json.dumps(own_names)}\n"
        if not self._has_start:
            comments += f"{NO_START_COMMENT}\n"
        return (
            f"{comments}@type: MDP\n@parameters\n\n@reward_models\n{' '.join(self._reward_names)}\n"
            f"@nr_states\n{mdp.n_states}\n@nr_choices\n{mdp.n_pairs}\n@model\n"
        )

    def write_states(self, file: TextIO) -> None:
        """Write each state with its actions and their transitions. Only actions pay."""
        mdp = self._mdp
        initial = mdp.state_index(mdp.start) if self._has_start else 0  # Storm needs one
        rewards = np.column_stack([mdp.pair_values(name) for name in (None, *mdp.quantities)]).tolist()
        zeros = ", ".join("0" for _ in self._reward_names)
        moves, first_move = _transition_lines(mdp)
        for state, label in enumerate(mdp.states):
            marks = [mark for mark, name in self._set_of_mark.items() if label in mdp.state_sets[name]]
            if state == initial:
                marks.insert(0, "init")
            file.write(" ".join([f"state {state} [{zeros}]", *marks]) + "\n")
            for pair in range(mdp.first_pair[state], mdp.first_pair[state + 1]):
                action = self._action_names[mdp.pair_action[pair]]
                file.write(f"\taction {action} [{', '.join(map(repr, rewards[pair]))}]\n")
                file.writelines(moves[first_move[pair] : first_move[pair + 1]])


def _transition_lines(mdp: MDP) -> tuple[list[str], list[int]]:
    """A line for each pair and next state, and where each pair's lines begin."""
    table = mdp.transitions.outcomes()
    keys, index = np.unique(owners(table.first) * mdp.n_states + table.next_state, return_inverse=True)
    pair, target = np.divmod(keys, mdp.n_states)
    probability = np.bincount(index, table.probability)
    lines = [f"\t\t{to} : {chance!r}\n" for to, chance in zip(target.tolist(), probability.tolist())]
    return lines, np.searchsorted(pair, np.arange(mdp.n_pairs + 1)).tolist()
