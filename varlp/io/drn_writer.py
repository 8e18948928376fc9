"""Writing Storm's explicit DRN format. It numbers states, so our labels travel in a comment."""

from __future__ import annotations

import json
from typing import Any, cast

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

    quantities = mdp.parts.quantities
    split = MDP.from_function(choices, [(state, 0.0) for state in mdp.states])
    split.parts.reward_name, split.parts.start = mdp.reward_name, (mdp.start, 0.0) if mdp.has_state(mdp.start) else None
    split.parts.state_sets = {
        name: frozenset(copy for copy in split.states if cast(tuple, copy)[0] in states)
        for name, states in mdp.state_sets.items()
    }
    return MDP(split.parts)


def write_drn(mdp: MDP, path: PathLike, split: bool = False) -> None:
    if mdp.stages:
        raise ModelError("DRN has no stages; write one stage, mdp.stages[t], or save the model as .varlp")
    mdp = _paid_on_arrival(mdp) if split else mdp
    if len(varying := np.flatnonzero(np.diff(mdp.reward_law.indptr) > 1)):
        raise ModelError(
            f"{mdp.pair_name(varying[0])}: the reward depends on the outcome, which DRN cannot say, "
            "and averaging would "
            "change every quantile; "
            "pass split=True (--split) to pay each reward one step later, from a copy of the next state"
        )
    if mdp.parts.by_outcome:
        warn(
            f"DRN keeps only each pair's mean of {listing(mdp.parts.by_outcome)}, so tails of those will differ; "
            ".varlp and CSV keep all"
        )
    action_names = legal_names([Block(str(action), 1) for action in mdp.actions])
    reward_names = legal_names([Block(name, 1) for name in (mdp.reward_name, *mdp.quantities)])
    sets = {name: states for name, states in mdp.state_sets.items() if name != "init"}
    marks = dict(zip(legal_names([Block(name, 1) for name in sets]), sets))
    saved = {
        "sets": marks,
        "states": labels.to_json(mdp.states),
        "actions": dict(zip(action_names, labels.to_json(mdp.actions))),
        "quantities": dict(zip(reward_names[1:], mdp.quantities)),
    }
    initial = mdp.state_index(mdp.start) if mdp.start is not None and mdp.has_state(mdp.start) else None
    rewards = np.column_stack([mdp.pair_values(name) for name in (None, *mdp.quantities)]).tolist()
    table, zeros = mdp.transitions.outcomes(), ", ".join("0" * len(reward_names))
    keys, index = np.unique(owners(table.first) * mdp.n_states + table.next_state, return_inverse=True)
    pair, target = np.divmod(keys, mdp.n_states)
    moves = [
        f"\t\t{to} : {chance!r}\n"
        for to, chance in zip(target.tolist(), np.bincount(index, table.probability).tolist())
    ]
    first = np.searchsorted(pair, np.arange(mdp.n_pairs + 1)).tolist()
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"{LABELS_COMMENT}{json.dumps(saved)}\n" + f"{NO_START_COMMENT}\n" * (initial is None))
        file.write(f"@type: MDP\n@parameters\n\n@reward_models\n{' '.join(reward_names)}\n")
        file.write(f"@nr_states\n{mdp.n_states}\n@nr_choices\n{mdp.n_pairs}\n@model\n")
        for state in range(mdp.n_states):
            named = "".join(f" {mark}" for mark, name in marks.items() if mdp.states[state] in sets[name])
            file.write(f"state {state} [{zeros}]{' init' * (state == (initial or 0))}{named}\n")
            for k in range(mdp.first_pair[state], mdp.first_pair[state + 1]):
                file.write(f"\taction {action_names[mdp.pair_action[k]]} [{', '.join(map(repr, rewards[k]))}]\n")
                file.writelines(moves[first[k] : first[k + 1]])
