"""What a measure needs of a setting, or of the checker, to become a cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from varlp._util.arrays import Array
from varlp.measures.costs import Cost, Term
from varlp.model import MDP
from varlp.model.levels import Levels

Potentials = Sequence[Array]  # a steady-state dual solution: bias, gain and the bias' base


@dataclass(frozen=True)
class Charge:
    """An amount for each use of a pair: `by_pair(the stage's model, stage)`, at the chosen `stages` or at all.

    `is_reward` counts the terminal reward too. `final` is an amount by state for the stage equal to the horizon.
    """

    by_pair: Callable[[MDP, int], Array]
    is_reward: bool = False
    stages: Callable[[int], Array] | None = None  # the horizon -> a mask of the stages 0 to it
    final: Array | None = None


class Pricing(ABC):
    """Where X is defined. `never` is a cost made of indicator terms, whose events must have probability 0."""

    mdp: MDP
    levels: Levels
    rounding: tuple[float, float] = (0.0, 0.0)  # the true X minus this one lies within it
    optimistic = False  # whether rounding errs in the policy's favour, to bound the optimum, or against it

    @abstractmethod
    def per_use(self, charge: Charge, weight: float) -> Array:
        """weight * the charge, laid out as this object's `Cost.per_use`."""

    @abstractmethod
    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        """A lower bound on every policy's cost, checked against every column; inf if none avoids `never`."""

    def sweep(self, cost: Cost, never: Cost | None, span: int) -> Array | None:
        """`bound` with every threshold lowered by span, span - 1, ..., 0 levels, if one pass gives them all."""
        return None

    def finishing(self) -> Term | None:
        """The event that a run never arrives at its goal, if it can happen."""
        return None

    @property
    def magnitude(self) -> float:
        """About the largest |X|."""
        return max(abs(self.levels.at(0)), abs(self.levels.at(self.levels.size - 1)))

    def shift(self, trend: float) -> float:
        """What to add to this X so that a cost with that trend in X errs to this object's side."""
        return self.rounding[(trend > 0) != self.optimistic]

    def indicator(self, kind: str, threshold: float, weight: float, strictly: bool = False) -> Term:
        """A term in the true X, moved by the rounding and down to a level."""
        shift = self.shift(Term(kind, threshold, weight).trend)
        return Term(kind, self.levels.at(self.levels.count_up_to(threshold - shift, strictly) - 1), weight)
