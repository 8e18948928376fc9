"""Means and frequencies: sums over the uses of pairs, which need no running total."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from varlp._util.arrays import Array
from varlp._util.types import Json, UserInput
from varlp.errors import unknown
from varlp.measures.base import Measure
from varlp.measures.costs import Cost
from varlp.measures.pricing import Charge, Pricing
from varlp.model import MDP, Label, labels
from varlp.model.mdp import labels_at
from varlp.model.parts import plain


class PairValues:
    """A quantity evaluated on a model: an array by pair for each of its stages (one if it has none)."""

    def __init__(self, by_stage: list[Array], name: str) -> None:
        self.by_stage, self.__name__ = by_stage, name


class PerUse(Measure):
    is_average = True
    counts_stages = False  # whether it tells apart stages that have the same model

    @abstractmethod
    def charge(self, mdp: MDP) -> Charge: ...

    def cost(self, pricing: Pricing, weight: float = 1.0) -> Cost:
        return Cost(pricing.per_use(self.charge(pricing.mdp), weight))


@dataclass(frozen=True, eq=False, repr=False)
class Mean(PerUse):
    """The expected reward, or another quantity: per step in steady state, and otherwise its total.

    Parameters
    ----------
    quantity : str, array or function, optional
        A name from the model; an array by state, by (state, action) or by transition; or a function of (state),
        (state, action) or (state, action, next_state). The default is the reward.

    Raises
    ------
    ModelError
        When it is used on a model that it does not fit.

    Examples
    --------
    >>> die = varlp.MDP.from_table([("s", "roll", "s", 0.25, x) for x in (1, 2, 3, 4)])
    >>> varlp.maximize(die, varlp.Mean()).value
    2.5
    """

    kind = "mean"
    quantity: UserInput = None

    def charge(self, mdp: MDP) -> Charge:
        given = self.quantity
        if isinstance(given, PairValues):
            return Charge(lambda model, stage: model.pair_values(given.by_stage[min(stage, len(given.by_stage) - 1)]))
        return Charge(lambda model, _: model.pair_values(given), mdp.is_reward(given))

    def pinned(self, mdp: MDP, horizon: int | None) -> Measure:
        if isinstance(self.quantity, str):
            return Mean(mdp.quantity_name(self.quantity) or self.quantity)
        if isinstance(self.quantity, PairValues | None):
            return self
        stages = mdp.stages or (mdp,)
        values = {stage: stage.pair_values(self.quantity).copy() for stage in set(stages)}
        return Mean(PairValues([values[stage] for stage in stages], getattr(self.quantity, "__name__", "array")))

    def trend(self, mdp: MDP) -> int:
        return int(mdp.is_reward(self.quantity))

    def encode(self) -> dict[str, Json]:
        if isinstance(self.quantity, PairValues):
            return {"kind": self.kind, "quantity": self.quantity.__name__, "by_stage": self.quantity.by_stage}
        return {"kind": self.kind, "quantity": self.quantity}

    @classmethod
    def decode(cls, body: dict[str, Json]) -> Measure:
        return cls(PairValues(body["by_stage"], body["quantity"]) if "by_stage" in body else body["quantity"])

    def in_words(self, subject: str) -> str:
        name = subject if self.quantity is None else getattr(self.quantity, "__name__", self.quantity)
        return f"average {name if isinstance(name, str) else 'of the given values'}"

    def __repr__(self) -> str:
        if self.quantity is None or isinstance(self.quantity, str):
            return f"Mean({'' if self.quantity is None else repr(self.quantity)})"
        return f"Mean(<{getattr(self.quantity, '__name__', 'array').strip('<>')}>)"


class Frequency(PerUse):
    """The long-run share of steps in the given states and actions; for a total, the expected number of them.

    Parameters
    ----------
    states, actions : label, list or predicate, optional
        Which to count. The default is all.
    stages : int, list or predicate, optional
        Counted from 0. The stage equal to the horizon is the final state.

    Raises
    ------
    ModelError
        When it is used with a label that the model lacks, or with `stages` and no horizon.

    Examples
    --------
    >>> machine = varlp.examples.maintenance()
    >>> varlp.maximize(machine, varlp.Frequency(states="broken", stages=2), horizon=2, start="good").value
    0.125
    """

    kind = "frequency"

    def __init__(self, states: UserInput = None, actions: UserInput = None, stages: UserInput = None) -> None:
        self.states, self.actions, self.stages = (_selection(given) for given in (states, actions, stages))

    @property
    def counts_stages(self) -> bool:  # type: ignore[override]
        return self.stages is not None

    def charge(self, mdp: MDP) -> Charge:
        states, actions = selected(mdp.states, self.states, "state"), selected(mdp.actions, self.actions, "action")

        def by_pair(model: MDP, stage: int) -> Array:
            return (states[model.pair_state] & actions[model.pair_action]).astype(float)

        if self.stages is None:
            return Charge(by_pair)
        final = states.astype(float) if self.actions is None else None
        return Charge(by_pair, False, lambda horizon: selected(range(horizon + 1), self.stages, "stage"), final)

    def pinned(self, mdp: MDP, horizon: int | None) -> Measure:
        domains = {"states": mdp.states, "actions": mdp.actions, "stages": range(horizon or 0)}
        chosen = vars(self).copy()
        for name in filter(lambda name: callable(chosen[name]), domains):
            chosen[name] = labels_at(domains[name], np.flatnonzero(selected(domains[name], chosen[name], name)))
        return Frequency(**chosen)

    def encode(self) -> dict[str, Json]:
        return {"kind": self.kind} | {
            name: {"any_of": labels.to_json(given)}
            if isinstance(given, list)
            else {"label": labels.to_json([given])[0]}
            for name, given in vars(self).items()
        }

    @classmethod
    def decode(cls, body: dict[str, Json]) -> Measure:
        def choice(saved: dict[str, Json]) -> UserInput:
            return (
                list(labels.from_json(saved["any_of"])) if "any_of" in saved else labels.from_json([saved["label"]])[0]
            )

        return cls(*(choice(body[name]) for name in ("states", "actions", "stages")))

    def _shown(self) -> str:
        shown = {name: "<function>" if callable(c) else repr(c) for name, c in vars(self).items() if c is not None}
        return ", ".join(f"{name}={text if len(text) <= 40 else text[:36] + '...]'}" for name, text in shown.items())

    def in_words(self, subject: str) -> str:
        return f"frequency of steps with {self._shown().replace('=', ' ') or 'any action'}"

    def __repr__(self) -> str:
        return f"Frequency({self._shown()})"


def _selection(given: UserInput) -> UserInput:
    if isinstance(given, Iterable) and not isinstance(given, str | tuple):
        return [plain(label) for label in given]
    return plain(given)


def selected(known: Sequence[Label], choice: UserInput, kind: str) -> Array:
    """The mask of one argument of Frequency."""
    if choice is None:
        return np.ones(len(known), bool)
    if callable(choice):
        return np.array([bool(choice(label)) for label in known])
    index = {label: position for position, label in enumerate(known)}
    several = isinstance(choice, list) or (isinstance(choice, tuple) and choice not in index)
    mask = np.zeros(len(known), bool)
    for label in choice if several else [choice]:
        if label not in index:
            raise unknown(f"{kind} in Frequency:", label, known)
        mask[index[label]] = True
    return mask
