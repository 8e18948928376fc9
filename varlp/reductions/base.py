"""What a reduction is, and the measures that reductions make."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NoReturn

from varlp.measures import Measure
from varlp.measures.expectations import PerUse
from varlp.measures.needs import Needs
from varlp.measures.pricing import Charge
from varlp.model import MDP
from varlp.problem import Problem, Scope
from varlp.results.policy import Policy


class Reduction(ABC):
    """One step towards the standard form: from problems on the model `source` to equivalent ones on `reduced`.

    A subclass builds `reduced` in its constructor and says how a term reads there. It overrides `scope`, `invert` and
    `carry` only if it changes more than the rewards and the transitions.
    """

    source: MDP
    reduced: MDP

    def apply(self, problem: Problem) -> Problem:
        """The same problem on the reduced model. It has the same optimum."""
        return replace(problem.with_measures(self.measure), scope=self.scope(problem.scope))

    def invert(self, policy: Policy) -> Policy:
        """A policy of the reduced model, and no mixture, as one of the source."""
        return policy

    def carry(self, policy: Policy) -> Policy:
        """The opposite of `invert`."""
        return policy

    def scope(self, scope: Scope) -> Scope:
        """What X is on the reduced model."""
        return scope

    def measure(self, measure: Measure, sign: float) -> Measure:
        """A measure on the reduced model. `sign` is positive if it is to be kept small, and negative if large."""
        return measure.mapped(lambda term, weight: self.term(term, sign * weight))

    @abstractmethod
    def term(self, term: Measure, sign: float) -> Measure:
        """As `measure`, for a measure that is no sum."""


class Restated(Measure):
    """A user's measure, `source`, as it reads on a reduced model. Only the user's is ever saved."""

    source: Measure

    def encode(self) -> NoReturn:
        raise NotImplementedError

    @classmethod
    def decode(cls, body: object) -> NoReturn:
        raise NotImplementedError

    def in_words(self, subject: str) -> str:
        return self.source.in_words(subject)

    def __repr__(self) -> str:
        return repr(self.source)


class RestatedMean(Restated, PerUse):
    """A measure that has become the mean of a charge. It has its source's needs, unless others are given."""

    def __init__(self, source: Measure, charge: Charge, needs: Needs | None = None) -> None:
        self.source = source
        self._charge = charge
        self._needs = source.needs if needs is None else needs

    @property
    def needs(self) -> Needs:
        return self._needs

    def charge(self, mdp: MDP) -> Charge:
        return self._charge
