"""The forms in which a user may give a policy."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from varlp._util.arrays import Array
from varlp._util.types import UserInput
from varlp.errors import ModelError, unknown
from varlp.model import MDP, Label
from varlp.model.from_arrays import numeric
from varlp.model.mdp import required_arguments
from varlp.model.parts import check_probabilities, check_sums, plain
from varlp.results.policy import (
    Accumulated,
    Choice,
    CountingPolicy,
    HistoryPolicy,
    MixturePolicy,
    Policy,
    StationaryPolicy,
    each_component,
)
from varlp.results.rules import Rules
from varlp.results.table_policy import read_policy


class FunctionPolicy(Policy):
    """A user's function of (state, stage, accumulated)."""

    def __init__(self, mdp: MDP, function: Callable[..., UserInput], follows_total: bool = True) -> None:
        self._follows_total = follows_total
        self.states = mdp.states
        self.actions = mdp.actions
        self._function = function
        self._mdp = mdp

    @property
    def follows_total(self) -> bool:
        return self._follows_total

    def probabilities(self, state: Label, stage: int = 0, accumulated: Accumulated = 0.0) -> Choice:
        answer = self._function(state, stage, accumulated)
        return dict(answer) if isinstance(answer, Mapping) else {plain(answer): 1.0}

    def rules_for(self, stage: int, state: Array, accumulated: Array) -> Rules:
        """Rules that cover just the given cells."""
        answers = [self._function(self.states[s], stage, a) for s, a in zip(state.tolist(), accumulated.tolist())]
        cell, action, weight = _choices(self._mdp, state, answers)
        return Rules(state[cell], action, weight, accumulated[cell], np.nextafter(accumulated[cell], np.inf))

    def to_frame(self) -> UserInput:
        raise ModelError("a policy given as a function has no table; call it instead")


def _choices(mdp: MDP, state: Array, answers: Sequence[UserInput]) -> tuple[Array, Array, Array]:
    """(position, action index, weight) from answers that are actions or {action: probability}."""
    index = {action: position for position, action in enumerate(mdp.actions)}
    position = []
    action = []
    weight = []
    for at, answer in enumerate(answers):
        chances = answer.items() if isinstance(answer, Mapping) else [(answer, 1.0)]
        for label, chance in chances:
            try:
                action.append(index[plain(label)])
            except (KeyError, TypeError):
                raise unknown(f"action for state {mdp.states[state[at]]!r}:", label, mdp.actions) from None
            position.append(at)
            weight.append(chance)
    where = np.array(position, int)
    weights = numeric(weight, "the policy's probabilities").astype(float)

    def name(at: int) -> str:
        return f"the policy in state {mdp.states[state[at]]!r}"

    check_probabilities(weights, lambda entry: name(where[entry]))
    sums = np.bincount(where, weights, minlength=len(answers))
    check_sums(sums, lambda rows: np.bincount(where, minlength=len(answers))[rows], name)
    used = weights > 0
    return where[used], np.array(action, int)[used], (weights / sums[where])[used]


def as_policy(mdp: MDP, given: UserInput, discount: float = 1.0, endless: bool = False) -> Policy:
    """Any accepted form of policy, with the model's order of states and actions. The rest is for a look-up
    table."""
    if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
        return read_policy(mdp, given, discount, endless)
    if isinstance(given, MixturePolicy):
        return each_component(given, lambda part: as_policy(mdp, part))
    if isinstance(given, CountingPolicy):
        return given  # its inner policy is matched with the counting model
    if isinstance(given, StationaryPolicy | HistoryPolicy):
        has_same_labels = given.states == mdp.states and given.actions == mdp.actions
        return given if has_same_labels else _relabelled(mdp, given)
    if callable(getattr(given, "probabilities", None)):  # a user's own class of policy
        return FunctionPolicy(mdp, given.probabilities)
    n_arguments = required_arguments(given) if callable(given) else 0
    if n_arguments == 2:
        return FunctionPolicy(mdp, lambda state, stage, _: given(state, stage), follows_total=False)
    if n_arguments == 3:
        return FunctionPolicy(mdp, given)
    state, action, weight = _choices(mdp, np.arange(mdp.n_states), _answers_by_state(mdp, given))
    return StationaryPolicy(mdp.states, mdp.actions, Rules.always(state, action, weight))


def _answers_by_state(mdp: MDP, given: UserInput) -> list[UserInput]:
    """Each state's action or {action: probability}, from a function of the state, a dict, an array or a list."""
    if callable(given):
        return [given(state) for state in mdp.states]
    if hasattr(given, "items"):
        by_index = {mdp.state_index(state, "state in the policy:"): answer for state, answer in given.items()}
        return [by_index[s] if s in by_index else _only_action(mdp, s) for s in range(mdp.n_states)]
    if isinstance(given, np.ndarray) and given.shape == (mdp.n_states, mdp.n_actions):
        return [dict(zip(mdp.actions, row)) for row in given]
    if isinstance(given, list | tuple | np.ndarray) and len(given) == mdp.n_states:
        return list(given)
    raise ModelError(
        "cannot read this policy; give {state: action}, {state: {action: probability}}, one action for each state, "
        "an (S, A) array of probabilities, or a function of (state) or (state, stage, accumulated)"
    )


def _only_action(mdp: MDP, state: int) -> Label:
    actions = mdp.actions_in(mdp.states[state])
    if len(actions) > 1:
        raise ModelError(f"the policy has no action for state {mdp.states[state]!r}; give one of {actions}")
    return actions[0]


def _relabelled(mdp: MDP, policy: StationaryPolicy | HistoryPolicy) -> Policy:
    """The policy with the model's order of states and actions."""
    missing = set(mdp.states) - set(policy.states)
    if missing:
        raise ModelError(f"the policy has no action for state {next(iter(missing))!r}; it was made for another model")
    state_of = mdp.state_indices(policy.states, "state in the policy:")
    action_of = np.array([mdp.actions.index(action) if action in mdp.actions else -1 for action in policy.actions])

    def moved(rules: Rules) -> Rules:
        strangers = rules.action[action_of[rules.action] < 0]
        if len(strangers):
            raise unknown("action in the policy:", policy.actions[strangers[0]], mdp.actions)
        rules = replace(rules, state=state_of[rules.state], action=action_of[rules.action])
        return rules[np.argsort(rules.state, kind="stable")]

    if isinstance(policy, StationaryPolicy):
        return StationaryPolicy(mdp.states, mdp.actions, moved(policy.rules))
    stages = [moved(policy.rules_at(stage)) for stage in range(policy.n_stages)]
    return HistoryPolicy.of_stages(mdp, stages, policy.tally, None if policy.tail is None else moved(policy.tail))
