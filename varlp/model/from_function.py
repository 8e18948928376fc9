"""Models from a function that lists a state's actions and outcomes, and from Gymnasium's tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from varlp._util.types import UserInput
from varlp.errors import LimitError, ModelError
from varlp.model.parts import Label, Parts, assemble, plain

TERMINATED = "terminated"


def from_function(
    function: Callable[[UserInput], Mapping[UserInput, Iterable[UserInput]]],
    seeds: Iterable[Label],
    absorbing: bool,
    max_states: int,
) -> Parts:
    states = list(dict.fromkeys(map(plain, seeds)))
    state_index = {state: index for index, state in enumerate(states)}
    action_index: dict[Label, int] = {}
    entries: list[tuple[int, int, int, float, float]] = []
    extras: dict[str, dict[int, float]] = {}
    for index, state in enumerate(states):  # grows as next states are met
        choices = function(state) or {}
        if not isinstance(choices, Mapping):
            raise ModelError(f"state {state!r}: the function returned {choices!r}; return {{action: outcomes}}")
        for action, outcomes in choices.items():
            chosen = action_index.setdefault(plain(action), len(action_index))
            before = len(entries)
            for outcome in outcomes:
                try:
                    next_state, probability, reward, *named = outcome
                    target = state_index.setdefault(next_state, len(states))
                    for name, value in dict(*named).items():
                        extras.setdefault(name, {})[len(entries)] = float(value)
                    entries.append((index, chosen, target, float(probability), float(reward)))
                except (TypeError, ValueError):
                    raise ModelError(
                        f"state {state!r}, action {action!r}: cannot read the outcome {outcome!r}; "
                        "give (next_state, probability, reward), and optionally a dict of further quantities"
                    ) from None
                if target == len(states):
                    states.append(plain(next_state))
            if len(entries) == before:
                raise ModelError(
                    f"state {state!r}, action {action!r} has no outcome; give one, or leave the action out"
                )
        if len(states) > max_states:
            raise LimitError(f"the function reaches over {max_states:,} states; bound the state, or raise max_states")
    table = np.array(entries).reshape(-1, 5)
    quantities = {name: np.zeros(len(table)) for name in extras}
    for name, values in extras.items():
        quantities[name][list(values)] = list(values.values())
    source, choice, destination = table[:, :3].astype(np.int64).T
    columns = (source, choice, destination, table[:, 3], table[:, 4])
    return assemble(states, list(action_index), *columns, quantities, absorbing=absorbing)


def from_gymnasium(env: UserInput) -> Parts:
    inner = getattr(env, "unwrapped", env)
    table = getattr(inner, "P", None)
    if not isinstance(table, Mapping):
        raise ModelError(
            f"{type(inner).__name__} has no transition table `P`; use a tabular environment such as FrozenLake, "
            "or record transitions and call MDP.from_log"
        )
    if getattr(inner, "fickle_passenger", False):
        raise ModelError("a fickle passenger is not in Taxi's transition table; pass fickle_passenger=False")

    def choices(state: UserInput) -> dict[UserInput, list[UserInput]]:
        if state == TERMINATED:
            return {action: [(TERMINATED, 1.0, 0.0)] for action in next(iter(table.values()))}
        if state not in table:
            return {}
        return {
            action: [(TERMINATED if ended else target, chance, reward) for chance, target, reward, ended in outcomes]
            for action, outcomes in table[state].items()
        }

    parts = from_function(choices, table, absorbing=False, max_states=len(table) + 1)
    if (initial := getattr(inner, "initial_state_distrib", None)) is not None:
        parts.start = {state: float(chance) for state, chance in zip(parts.states, initial) if chance > 0}
    return parts
