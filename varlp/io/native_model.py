"""A model in the manifest of a .varlp file."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import owners
from varlp._util.types import Json
from varlp.io.native_fields import decode_by_state, encode_by_state, indices
from varlp.model import MDP, labels
from varlp.model.mdp import labels_at
from varlp.model.parts import assemble, check_numbers
from varlp.model.transitions import DenseTransitions


def encode(mdp: MDP) -> Json:
    distinct = {id(stage): stage for stage in mdp.stages or [mdp]}
    number = {key: index for index, key in enumerate(distinct)}
    start = mdp.start if mdp.start is None or isinstance(mdp.start, dict) else {mdp.start: 1.0}
    return {
        "states": labels.to_json(mdp.states),
        "actions": labels.to_json(mdp.actions),
        "reward_name": mdp.reward_name,
        "start": encode_by_state(start),
        "layers": [_encode_layer(stage) for stage in distinct.values()],
        "means_only": sorted(mdp.parts.means_only),
        "state_sets": {
            str(name): np.sort(mdp.state_indices(states, f"state in the set {name!r}:"))
            for name, states in mdp.state_sets.items()
        },
        "variables": mdp.parts.variables,
        "estimated": mdp.parts.estimated,
        "stages": [number[id(stage)] for stage in mdp.stages],
    }


def _encode_layer(mdp: MDP) -> Json:
    pairs: Json = {"pair_state": mdp.pair_state, "pair_action": mdp.pair_action, "quantities": mdp.parts.quantities}
    pairs["by_outcome"] = mdp.parts.by_outcome
    if isinstance(mdp.transitions, DenseTransitions):
        return pairs | {"P": mdp.transitions.array, "R": mdp.transitions.reward}
    table = mdp.transitions.outcomes()
    return pairs | {
        "first": table.first,
        "next_state": table.next_state,
        "probability": table.probability,
        "reward": table.reward,
    }


def decode(body: Json) -> MDP:
    states, actions, start = (
        labels.from_json(body["states"]),
        labels.from_json(body["actions"]),
        decode_by_state(body["start"]),
    )
    layers = []
    for layer in body["layers"]:
        state, action = indices(layer["pair_state"], len(states)), indices(layer["pair_action"], len(actions))
        if "P" in layer:
            allowed = np.zeros(layer["P"].shape[:2], bool)
            allowed[state, action] = True
            parts = MDP.from_arrays(
                layer["P"], layer["R"], "sas", states=states, actions=actions[: allowed.shape[1]], allowed=allowed
            ).parts
        else:
            pair = owners(indices(layer["first"], len(layer["reward"]) + 1))
            outcomes = (indices(layer["next_state"], len(states)), layer["probability"], layer["reward"])
            parts = assemble(states, actions, state[pair], action[pair], *outcomes)
        for name, values in layer["quantities"].items():
            parts.quantities[name] = values.astype(float).reshape(parts.pair_state.shape)
            check_numbers(parts.quantities[name], f"quantity {name!r}", lambda pair: f"pair {pair}")
        for name, values in layer["by_outcome"].items():
            parts.by_outcome[name] = values.astype(float).reshape(parts.transitions.outcomes().reward.shape)
            check_numbers(parts.by_outcome[name], f"quantity {name!r}", lambda outcome: f"outcome {outcome}")
        parts.means_only, parts.estimated = frozenset(body["means_only"]), bool(body["estimated"])
        parts.state_sets = {
            name: frozenset(labels_at(states, indices(each, len(states)))) for name, each in body["state_sets"].items()
        }
        parts.variables = {name: values.reshape(len(states)) for name, values in body["variables"].items()}
        parts.actions, parts.reward_name = actions, str(body["reward_name"])
        parts.start = next(iter(start)) if start is not None and len(start) == 1 else start
        layers.append(MDP(parts))
    return MDP.from_stages([layers[index] for index in body["stages"]]) if body["stages"] else layers[0]
