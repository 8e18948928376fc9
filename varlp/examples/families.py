"""Steady-state models and random families. The microgrid and the random families are those of Xia and Pan, section
6."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array
from varlp._util.limits import check_memory
from varlp._util.types import UserInput
from varlp.errors import ModelError
from varlp.model import MDP
from varlp.model.parts import assemble

_GENERATION = [
    [0.939, 0.051, 0.006, 0.002, 0.001, 0.001],
    [0.400, 0.443, 0.103, 0.029, 0.011, 0.014],
    [0.157, 0.373, 0.260, 0.115, 0.045, 0.050],
    [0.079, 0.240, 0.250, 0.192, 0.104, 0.135],
    [0.078, 0.139, 0.183, 0.192, 0.140, 0.268],
    [0.042, 0.074, 0.081, 0.099, 0.095, 0.609],
]
_DEMAND = [
    [0.751, 0.249, 0.000, 0.000, 0.000, 0.000],
    [0.031, 0.834, 0.135, 0.000, 0.000, 0.000],
    [0.000, 0.107, 0.819, 0.074, 0.000, 0.000],
    [0.000, 0.000, 0.139, 0.838, 0.023, 0.000],
    [0.000, 0.000, 0.000, 0.189, 0.794, 0.017],
    [0.000, 0.000, 0.000, 0.000, 0.267, 0.733],
]


def microgrid() -> MDP:
    """A battery between renewable generation and demand: 1,116 states (generation, storage, demand).

    The action is the power discharged (negative: charged), and the reward the power sold to the main grid. The
    quantity "throughput" is the action's size.

    Returns
    -------
    MDP

    Examples
    --------
    >>> varlp.examples.microgrid().n_pairs
    22284
    """
    # In tenths, so that sums are exact.
    generation, storage, demand, power = np.arange(0, 31, 6), np.arange(4, 35), np.arange(6, 37, 6), np.arange(-12, 13)
    shape = (len(generation), len(storage), len(demand))
    weather = np.einsum("ik,jl->ijkl", _GENERATION, _DEMAND)
    after = np.arange(len(storage))[:, None] - power
    allowed = (after >= 0) & (after < len(storage))
    g, b, d, a, next_g, next_d = np.nonzero(allowed[None, :, None, :, None, None] & (weather > 0)[:, None, :, None])
    states = [(x / 10, y / 10, z / 10) for x in generation.tolist() for y in storage.tolist() for z in demand.tolist()]
    state, next_state = (
        np.ravel_multi_index((g, b, d), shape),
        np.ravel_multi_index((next_g, after[b, a], next_d), shape),
    )
    probability, reward = weather[g, d, next_g, next_d], (generation[g] + power[a] - demand[d]) / 10
    return MDP(
        assemble(states, power / 10, state, a, next_state, probability, reward, {"throughput": np.abs(power[a]) / 10})
    )


def maintenance() -> MDP:
    """A machine that is "good", "worn" or "broken", small enough to solve by hand.

    Pushing it pays best on average, but one step in seven is then a repair. The quantity "labour" counts hours of work.

    Returns
    -------
    MDP

    Examples
    --------
    >>> varlp.examples.maintenance().states
    ('good', 'worn', 'broken')
    """
    table = [
        ("good", "push", "good", 0.5, 10, 0),
        ("good", "push", "worn", 0.5, 10, 0),
        ("good", "ease", "good", 0.875, 6, 0),
        ("good", "ease", "worn", 0.125, 6, 0),
        ("worn", "push", "worn", 0.75, 8, 0),
        ("worn", "push", "broken", 0.25, 8, 0),
        ("worn", "service", "good", 1.0, -2, 1),
        ("broken", "repair", "good", 1.0, -6, 6),
    ]
    choices: dict[str, dict[str, list[UserInput]]] = {}
    for state, action, next_state, probability, reward, labour in table:
        choices.setdefault(state, {}).setdefault(action, []).append(
            (next_state, probability, reward, {"labour": labour})
        )
    return MDP.from_function(choices.__getitem__, choices)


def queue(states: int = 100) -> MDP:
    """A queue of up to `states` - 1 jobs, served "slow", "normal" or "fast". Being near balance, it mixes slowly.

    The reward is minus the cost of holding (10 when full) and of "effort", which is also a quantity.

    Parameters
    ----------
    states : int, default 100

    Returns
    -------
    MDP

    Examples
    --------
    >>> varlp.examples.queue(20).n_pairs
    60
    """
    check_counts(states=states)
    check_memory(1500.0 * states, f"a queue with {states:,} states", "use fewer")
    arrival, service, effort = 0.3, np.array([0.29, 0.3, 0.32]), np.array([0.0, 1.0, 4.0])
    state, action, move = np.indices((states, 3, 3)).reshape(3, -1)
    probability = np.choose(move, [service[action], 1 - arrival - service[action], arrival])
    reward = -(10 * state / max(1, states - 1) + effort[action])
    next_state = np.clip(state + move - 1, 0, states - 1)
    return MDP(
        assemble(
            range(states),
            ["slow", "normal", "fast"],
            state,
            action,
            next_state,
            probability,
            reward,
            {"effort": effort[action]},
        )
    )


def random_steady(states: int = 100, actions: int = 100, seed: int = 0) -> MDP:
    """Dense random transitions, with rewards uniform on (0, 100).

    Parameters
    ----------
    states, actions : int, default 100
    seed : int, default 0

    Returns
    -------
    MDP

    Examples
    --------
    >>> varlp.examples.random_steady(5, 3).n_pairs
    15
    """
    generator, transitions = _random_transitions(states, actions, seed)
    return MDP.from_arrays(transitions, generator.uniform(0, 100, (states, actions)), "sas")


def random_finite(states: int = 10, actions: int = 10, max_reward: int = 100, seed: int = 0) -> MDP:
    """Dense random transitions, with whole rewards uniform on 0..max_reward. The paper's horizon is 50.

    Parameters
    ----------
    states, actions : int, default 10
    max_reward : int, default 100
    seed : int, default 0

    Returns
    -------
    MDP

    Examples
    --------
    >>> varlp.examples.random_finite().n_pairs
    100
    """
    check_counts(max_reward=max_reward)
    generator, transitions = _random_transitions(states, actions, seed)
    return MDP.from_arrays(transitions, generator.integers(0, max_reward + 1, (states, actions)), "sas")


def _random_transitions(states: int, actions: int, seed: int) -> tuple[np.random.Generator, Array]:
    check_counts(0, seed=seed)
    check_counts(states=states, actions=actions)
    check_memory(
        8.0 * states * actions * states, f"a dense model of {states:,} states and {actions:,} actions", "use fewer"
    )
    generator = np.random.default_rng(seed)
    transitions = generator.random((states, actions, states))
    transitions /= transitions.sum(axis=2, keepdims=True)
    return generator, transitions


def check_counts(least: int = 1, **counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < least:
            raise ModelError(f"{name} is {count!r}; give a whole number from {least}")
