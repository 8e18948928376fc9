"""What a search for the best Value-at-Risk knows so far. Levels are named by their ranks, from the worst up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from varlp._util import clock
from varlp.backends.answer import Answer
from varlp.measures.question import RankedLevels
from varlp.measures.rows import Proof
from varlp.settings.base import Setting


class Observation(NamedTuple):
    """An inner problem's optimum: F*(target) = probability."""

    target: float
    probability: float


@dataclass(frozen=True)
class Verdict:
    """Whether some policy reaches the rank `goal`: the `answer`'s does, or a `refutation` shows that none does.

    On a rounded or relaxed setting there may be neither.
    """

    goal: int
    answer: Answer
    reached: int | None = None  # the rank that the answer's policy is known to reach, if that is the goal or better
    refutation: Proof | None = None
    observation: Observation | None = None

    @property
    def is_reached(self) -> bool:
        return self.reached is not None


class OpenLevels:
    """Ranks up to `reached` have a policy, and those from `refuted` on have a proof that there is none.

    Those in between are open, but for the `undecided` ones, which were asked about in vain. Rank 0 is reached by any
    policy, once one `is_feasible`. The running clock is told the bounds, for its progress line and for a time-out.
    """

    def __init__(self, ranks: RankedLevels, setting: Setting, is_feasible: bool) -> None:
        self.ranks = ranks
        self._setting = setting
        self._is_feasible = is_feasible
        self.reached = 0
        self.refuted = ranks.size
        self.undecided: list[int] = []
        self.best: Verdict | None = None  # the last that was reached
        self.refutation: Proof | None = None  # of the rank `refuted`
        self.observations: list[Observation] = []
        self._tell_clock()

    def reach(self, verdict: Verdict) -> None:
        assert verdict.reached is not None
        self.best = verdict
        self._observe(verdict)
        self.know_reached(verdict.reached)

    def know_reached(self, rank: int) -> None:
        """Some feasible policy reaches this rank."""
        self._is_feasible = True
        self.reached = max(self.reached, rank)
        if self._setting.is_approximate:  # there a policy can beat a bound that was found with other rounding
            self.refuted = max(self.refuted, self.reached + 1)
        self._tell_clock()

    def fall_short(self, verdict: Verdict) -> None:
        self._observe(verdict)
        if verdict.refutation is None:
            self.undecided.append(verdict.goal)
        elif verdict.goal < self.refuted:
            self.refuted = verdict.goal
            self.refutation = verdict.refutation
        self._tell_clock()

    def is_open(self, rank: int) -> bool:
        return self.reached < rank < self.refuted and rank not in self.undecided

    def open_interval(self) -> tuple[int, int] | None:
        """Two ranks between which all are open and worth asking about; None if there are none.

        The ranks below the undecided ones may improve the policy, and those above them the bound.
        """
        first_undecided = min([self.refuted, *(rank for rank in self.undecided if rank > self.reached)])
        last_undecided = max([self.reached, *self.undecided])
        for low, high in (self.reached, first_undecided), (last_undecided, self.refuted):
            if high - low > 1:
                return low, high
        return None

    @property
    def has_own_policy(self) -> bool:
        """Whether `best` is the full solution of the inner problem for the rank `reached`."""
        return self.best is not None and self.best.goal == self.reached and not self.best.answer.stopped_early

    def value(self, rank: int) -> float:
        return self._setting.finite_or_infinite(self.ranks.value(rank))

    def _observe(self, verdict: Verdict) -> None:
        if verdict.observation is not None:
            self.observations.append(verdict.observation)

    def _tell_clock(self) -> None:
        sure = self.value(self.reached) if self._is_feasible else -self.ranks.sign * math.inf
        clock.current().narrow(*sorted((sure, self.value(self.refuted - 1))))
        clock.tick()
