"""Models from stormpy's sparse models. stormpy itself is never imported."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array, owners
from varlp._util.types import Foreign
from varlp.errors import ModelError
from varlp.model.choices import UNNAMED, Choices, storm_valuations
from varlp.model.parts import Parts


def from_storm(model: Foreign, reward: str | None) -> Parts:
    kind = str(getattr(model, "model_type", type(model).__name__)).rpartition(".")[2]
    if (
        kind not in ("MDP", "DTMC")
        or not hasattr(model, "transition_matrix")
        or getattr(model, "has_parameters", False)
    ):
        raise ModelError(
            f"expected a sparse MDP or DTMC without parameters, not this {kind}; build one with stormpy.build_model"
        )
    matrix = model.transition_matrix
    state = owners(np.array([*map(matrix.get_row_group_start, range(model.nr_states)), matrix.nr_rows]))
    choice, target, probability = _entries(matrix)

    def by_transition(rewards: Foreign) -> Array:
        values = np.zeros(len(choice))
        if rewards.has_state_rewards:
            values += np.array(list(map(float, rewards.state_rewards)))[state[choice]]
        if rewards.has_state_action_rewards:
            values += np.array(list(map(float, rewards.state_action_rewards)))[choice]
        if rewards.has_transition_rewards:
            paid = {(row, column): value for row, column, value in zip(*_entries(rewards.transition_rewards))}
            values += [paid.get(key, 0.0) for key in zip(choice, target)]
        return values

    names: dict[str | None, int] = {}
    labels = [
        model.choice_labeling.get_labels_of_choice(k) if model.has_choice_labeling() else () for k in range(len(state))
    ]
    name = np.array([names.setdefault("_".join(sorted(each)) or None, len(names)) for each in labels])
    rewards = {key or UNNAMED: by_transition(each) for key, each in model.reward_models.items()}
    sets = {
        label: np.array(list(model.labeling.get_states(label)), int) for label in sorted(model.labeling.get_labels())
    }
    valued = range(model.nr_states if model.has_state_valuations() else 0)
    as_text = valued and (getattr(model.state_valuations, "to_string", None) or model.state_valuations.get_string)
    variables = storm_valuations([as_text(each) for each in valued] if callable(as_text) else [])
    return Choices(
        model.nr_states, state, name, list(names), choice, target, probability, rewards, sets, variables
    ).parts(reward)


def _entries(matrix: Foreign) -> tuple[Array, Array, Array]:
    listed = np.array(
        [
            (row, entry.column, float(entry.value() if callable(entry.value) else entry.value))
            for row in range(matrix.nr_rows)
            for entry in matrix.get_row(row)
        ]
    )
    row, column, value = listed.reshape(-1, 3).T
    return row.astype(np.int64), column.astype(np.int64), value
