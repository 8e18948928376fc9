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
        self.states, self.actions, self._function, self._mdp = mdp.states, mdp.actions, function, mdp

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
    position, action, weight = [], [], []
    for at, answer in enumerate(answers):
        for label, chance in answer.items() if isinstance(answer, Mapping) else [(answer, 1.0)]:
            try:
                action.append(index[plain(label)])
            except (KeyError, TypeError):
                raise unknown(f"action for state {mdp.states[state[at]]!r}:", label, mdp.actions) from None
            position.append(at)
            weight.append(chance)
    where, weights = np.array(position, int), numeric(weight, "the policy's probabilities").astype(float)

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
        return given if (given.states, given.actions) == (mdp.states, mdp.actions) else _relabelled(mdp, given)
    if callable(getattr(given, "probabilities", None)):
        return FunctionPolicy(mdp, given.probabilities)
    if callable(given):
        if required_arguments(given) == 2:
            return FunctionPolicy(mdp, lambda state, stage, _: given(state, stage), follows_total=False)
        if required_arguments(given) == 3:
            return FunctionPolicy(mdp, given)
        answers = [given(state) for state in mdp.states]
    elif hasattr(given, "items") and not hasattr(given, "columns"):
        by_index = {mdp.state_index(state, "state in the policy:"): answer for state, answer in given.items()}
        answers = [by_index[s] if s in by_index else _only_action(mdp, s) for s in range(mdp.n_states)]
    elif isinstance(given, np.ndarray) and given.shape == (mdp.n_states, mdp.n_actions):
        answers = [dict(zip(mdp.actions, row)) for row in given]
    elif isinstance(given, list | tuple | np.ndarray) and len(given) == mdp.n_states:
        answers = list(given)
    else:
        raise ModelError(
            "cannot read this policy; give {state: action}, {state: {action: probability}}, one action for each state, "
            "an (S, A) array of probabilities, or a function of (state) or (state, stage, accumulated)"
        )
    return StationaryPolicy(mdp.states, mdp.actions, Rules.always(*_choices(mdp, np.arange(mdp.n_states), answers)))


def _only_action(mdp: MDP, state: int) -> Label:
    actions = mdp.actions_in(mdp.states[state])
    if len(actions) > 1:
        raise ModelError(f"the policy has no action for state {mdp.states[state]!r}; give one of {actions}")
    return actions[0]


def _relabelled(mdp: MDP, policy: StationaryPolicy | HistoryPolicy) -> Policy:
    for state in set(mdp.states) - set(policy.states):
        raise ModelError(f"the policy has no action for state {state!r}; it was made for another model")
    state_of = mdp.state_indices(policy.states, "state in the policy:")
    action_of = np.array([mdp.actions.index(action) if action in mdp.actions else -1 for action in policy.actions])

    def moved(rules: Rules) -> Rules:
        for action in rules.action[action_of[rules.action] < 0]:
            raise unknown("action in the policy:", policy.actions[action], mdp.actions)
        rules = replace(rules, state=state_of[rules.state], action=action_of[rules.action])
        return rules[np.argsort(rules.state, kind="stable")]

    if isinstance(policy, StationaryPolicy):
        return StationaryPolicy(mdp.states, mdp.actions, moved(policy.rules))
    stages = [moved(policy.rules_at(stage)) for stage in range(policy.n_stages)]
    return HistoryPolicy.of_stages(mdp, stages, policy.tally, None if policy.tail is None else moved(policy.tail))
