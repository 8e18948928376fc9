"""Models as model checkers keep them: numbered states, each with a list of choices."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from varlp._util.arrays import Array
from varlp.errors import ModelError, listing, unknown
from varlp.model.parts import Label, Parts, assemble

UNNAMED = "reward"


@dataclass
class Choices:
    """Choices are sorted by state. `names[name[k]]` is choice k's name, or None. The other arrays are by transition."""

    n_states: int
    state: Array
    name: Array
    names: Sequence[str | None]
    choice: Array
    target: Array
    probability: Array
    rewards: dict[str, Array]
    sets: Mapping[str, Array] = field(default_factory=dict)
    variables: dict[str, Array] = field(default_factory=dict)

    def actions(self) -> tuple[list[Label], Array]:
        """Labels, and each choice's: its name, its position if it has none, and both where a state repeats a name."""
        position = np.arange(len(self.state)) - np.searchsorted(self.state, self.state)
        _, which, uses = np.unique(self.state * len(self.names) + self.name, return_inverse=True, return_counts=True)
        width = int(position.max()) + 1
        _, first, kind = np.unique(
            (self.name * width + position) * 2 + (uses[which] > 1), return_index=True, return_inverse=True
        )
        numbered = all(each is None or re.fullmatch("0|[1-9][0-9]{0,8}", each) for each in self.names)
        index: dict[Label, int] = {}
        codes = np.empty(len(first), np.int64)
        for at in np.sort(first).tolist():
            name, place = self.names[self.name[at]], int(position[at])
            label = (
                place if name is None else f"{name}#{place}" if uses[which[at]] > 1 else int(name) if numbered else name
            )
            codes[kind[at]] = index.setdefault(label, len(index))
        keys = np.sort(self.state * len(index) + codes[kind])
        if np.any(keys[1:] == keys[:-1]):  # a name is another choice's position
            return list(range(width)), position
        return list(index), codes[kind]

    def parts(
        self,
        reward: str | None,
        absorbing: bool = False,
        place: Callable[[int], str] | None = None,
        labelled: tuple[Sequence[Label], Callable[[Label], Label]] | None = None,
    ) -> Parts:
        """`labelled` has the states' labels, and turns an action's into the user's."""
        states, action_label = labelled or (range(self.n_states), lambda label: label)
        reward, (actions, action) = chosen_reward(list(self.rewards), reward), self.actions()
        quantities = {
            "reward model" if name == UNNAMED else name: each for name, each in self.rewards.items() if name != reward
        }
        columns = self.state[self.choice], action[self.choice], self.target, self.probability, self.rewards[reward]
        parts = assemble(
            states, list(map(action_label, actions)), *columns, quantities, absorbing=absorbing, place=place
        )
        parts.reward_name = "cost" if reward.lower() in ("cost", "costs") and "cost" not in quantities else "reward"
        parts.state_sets = {
            name: frozenset(map(parts.states.__getitem__, each.tolist())) for name, each in self.sets.items()
        }
        parts.variables, initial = self.variables, parts.state_sets.get("init", ())
        parts.start = next(iter(initial)) if len(initial) == 1 else None
        return parts


def chosen_reward(names: list[str], wanted: str | None) -> str:
    if not names:
        raise ModelError("the model has no rewards; export or build it with a reward model")
    if wanted is not None and wanted not in names:
        raise unknown("reward model", wanted, names)
    if wanted is None and len(names) > 1 and UNNAMED not in names and names[0] != "cost":
        raise ModelError(f"there are the reward models {listing(names)}; choose one with reward= (--reward)")
    return wanted or (UNNAMED if UNNAMED in names else names[0])


def variable_values(texts: Sequence[str]) -> Array:
    """A state variable's values: truth values, whole numbers, numbers, or else text."""
    distinct, index = np.unique(texts, return_inverse=True)
    if set(distinct.tolist()) <= {"true", "false"}:
        return (distinct == "true")[index]
    for kind in (np.int64, float):
        try:
            return distinct.astype(kind)[index]
        except (ValueError, OverflowError):
            continue
    return distinct[index]


def storm_valuations(texts: Sequence[str]) -> dict[str, Array]:
    """Variables from Storm's "[x=1 & !done]" for each state; none if they are not all alike.

    Some versions leave a true variable's place empty, so its name comes from a state where it is false.
    """
    rows, found = [text.strip().removeprefix("[").removesuffix("]").split("&") for text in texts], {}
    for column in zip(*rows) if len(set(map(len, rows))) == 1 else ():
        cells = [cell.strip().partition("=") for cell in column]
        if len(names := {name.strip("! ") for name, _, _ in cells} - {""}) == 1:
            found[names.pop()] = variable_values(
                [value.strip() or ("false" if name.startswith("!") else "true") for name, _, value in cells]
            )
    return found
