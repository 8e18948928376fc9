"""Models from stormpy's sparse models. stormpy itself is never imported."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array, owners
from varlp._util.types import Foreign
from varlp.errors import ModelError
from varlp.model.choices import UNNAMED, Choices, coded_names, storm_valuations
from varlp.model.from_arrays import Entries
from varlp.model.parts import Parts


def from_storm(model: Foreign, reward: str | None) -> Parts:
    """The parts of a sparse MDP or DTMC, whose reward is the reward model of that name."""
    kind = str(getattr(model, "model_type", type(model).__name__)).rpartition(".")[2]
    is_sparse = hasattr(model, "transition_matrix")
    if kind not in ("MDP", "DTMC") or not is_sparse or getattr(model, "has_parameters", False):
        raise ModelError(
            f"expected a sparse MDP or DTMC without parameters, not this {kind}; build one with stormpy.build_model"
        )
    matrix = model.transition_matrix
    state = owners(np.array([*map(matrix.get_row_group_start, range(model.nr_states)), matrix.nr_rows]))
    moves = _entries(matrix)
    names, name = coded_names(_choice_name(model, choice) for choice in range(len(state)))
    labeling = model.labeling
    choices = Choices(
        n_states=model.nr_states,
        state=state,
        name=name,
        names=names,
        choice=moves.row,
        target=moves.column,
        probability=moves.value,
        rewards={key or UNNAMED: _by_transition(each, state, moves) for key, each in model.reward_models.items()},
        sets={label: np.array(list(labeling.get_states(label)), int) for label in sorted(labeling.get_labels())},
        variables=_variables(model),
    )
    return choices.parts(reward)


def _choice_name(model: Foreign, choice: int) -> str | None:
    """A choice's labels joined into one name; None if it has none."""
    if not model.has_choice_labeling():
        return None
    return "_".join(sorted(model.choice_labeling.get_labels_of_choice(choice))) or None


def _by_transition(rewards: Foreign, state: Array, moves: Entries) -> Array:
    """What a reward model pays on each move: for its state, its choice and itself. `state` is by choice."""
    values = np.zeros(len(moves.row))
    if rewards.has_state_rewards:
        values += np.array(list(map(float, rewards.state_rewards)))[state[moves.row]]
    if rewards.has_state_action_rewards:
        values += np.array(list(map(float, rewards.state_action_rewards)))[moves.row]
    if rewards.has_transition_rewards:
        paid = {(row, column): value for row, column, value in zip(*_entries(rewards.transition_rewards))}
        values += [paid.get(key, 0.0) for key in zip(moves.row, moves.column)]
    return values


def _variables(model: Foreign) -> dict[str, Array]:
    """The state variables, if the model was built with them."""
    if not model.has_state_valuations():
        return {}
    valuations = model.state_valuations
    as_text = getattr(valuations, "to_string", None) or valuations.get_string  # by the version of stormpy
    return storm_valuations([as_text(state) for state in range(model.nr_states)])


def _entries(matrix: Foreign) -> Entries:
    listed = np.array(
        [
            (row, entry.column, float(entry.value() if callable(entry.value) else entry.value))
            for row in range(matrix.nr_rows)
            for entry in matrix.get_row(row)
        ]
    )
    row, column, value = listed.reshape(-1, 3).T
    return Entries(row.astype(np.int64), column.astype(np.int64), value)
