"""Chance constraints on a quantity other than X, as means.

In steady state P(C ≤ c) is the mean of each pair's chance of it. For a total that the state holds, it is the chance of
entering a goal with C ≤ c; or over a horizon, its value at the start plus the mean of its changes.
"""

from __future__ import annotations

import bisect
from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np

from varlp._util.arrays import Array
from varlp.errors import ModelError
from varlp.measures import Combination, Measure, Probability, ValueAtRisk
from varlp.measures.base import OfDistribution, Outcome
from varlp.measures.expectations import PerUse
from varlp.measures.payoff import Side
from varlp.measures.pricing import Charge, Pricing
from varlp.measures.question import Question
from varlp.measures.rows import Rows
from varlp.model import MDP
from varlp.model.derived import Counter
from varlp.model.levels import Levels, grid_step, merge
from varlp.model.parts import expected
from varlp.problem.statement import Problem
from varlp.tolerances import FEASIBILITY, tail_limit


class Restated(Measure):
    """A user's measure as it reads on a derived model. Only the user's is ever saved."""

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


class Derived(Restated, PerUse):
    def __init__(self, source: Measure, charge: Charge) -> None:
        self.source, self._charge = source, charge
        self.counts_stages, self.is_average = charge.stages is not None, not source.follows_total

    def charge(self, mdp: MDP) -> Charge:
        return self._charge


class SecondQuantity(ABC):
    levels: Levels

    @abstractmethod
    def chance(self, source: Measure, count: int, weight: float) -> Measure:
        """The probability of the first `count` levels. Unfinished runs count against weight * it."""

    def restated(self, term: OfDistribution, weight: float) -> Measure:
        if isinstance(term, Probability):
            return self.chance(term, self.levels.count_up_to(term.at_most), weight)
        assert isinstance(term, ValueAtRisk)
        return SecondQuantile(term, self)


class StepValues(SecondQuantity):
    def __init__(self, mdp: MDP, name: str) -> None:
        values, self._level = merge(mdp.outcome_values(name))
        self.levels, self._mdp = Levels(values), mdp

    def chance(self, source: Measure, count: int, weight: float) -> Measure:
        by_pair = expected(1.0 * (self._level < count), self._mdp.transitions.outcomes())
        return Derived(source, Charge(lambda *_: by_pair))


class Totals(SecondQuantity):
    def __init__(self, counter: Counter, goal: Array | None, start: Array) -> None:
        self.levels, self._counter, self._goal, self._start = Levels(counter.totals), counter, goal, start

    def chance(self, source: Measure, count: int, weight: float) -> Measure:
        goal, within = self._goal, np.arange(len(self._start)) % self._counter.size < count
        # The chance so far. Until a goal, a run counts on the bad side until it arrives on the good one.
        so_far = 1.0 * within if goal is None else np.where(goal, within, weight > 0).astype(float)

        def change(model: MDP, stage: int) -> Array:
            if goal is None:
                return model.transitions.expect(so_far) - so_far[model.pair_state]
            return model.transitions.expect(so_far - (weight > 0)) * ~goal[model.pair_state]

        started = so_far[self._start > 0]
        constant = started[0] if np.ptp(started) == 0 else self._start @ so_far
        return Combination(((1.0, Derived(source, Charge(change))),), float(constant))


class SecondQuantile(Restated):
    """ValueAtRisk of a second quantity. It can only be constrained, and is priced per unit of α."""

    is_linear, is_quantile = False, True
    source: ValueAtRisk

    def __init__(self, source: ValueAtRisk, second: SecondQuantity) -> None:
        self.source, self._second = source, second

    def cost(self, pricing: Pricing, weight: float = 1.0) -> NoReturn:
        self.source.as_sum()

    def constrained(self, pricing: Pricing, rows: Rows, name: str, relation: str, bound: float) -> Rows:
        sign = 1 if relation == ">=" else -1
        question = Question.at(self.source.alpha, sign, bound)
        if question.needs_a_chance:
            return self.source.constrained(pricing, rows, name, relation, bound)  # which refuses it
        chance = self._second.chance(self.source, self._second.levels.count_up_to(bound, sign > 0), sign)
        tail = chance if question.event.side is Side.BELOW else 1 - chance
        return rows.limiting(name, tail.cost(pricing, question.event.weight), question.rhs, sign)

    def cautious_value(self, pricing: Pricing, outcome: Outcome, sign: int) -> float:
        """A total is followed only just past the largest bound on it, so a higher quantile reads as that end."""
        upper, limit = tail_limit(self.source.alpha)

        def reaches(count: int) -> bool:
            chance = outcome.expect(self._second.chance(self.source, count, -sign).cost(pricing))
            return 1 - chance <= limit + FEASIBILITY if upper else chance > limit

        levels = self._second.levels
        return levels.at(bisect.bisect_left(range(1, levels.size), True, key=reaches))


def counter_for(mdp: MDP, problem: Problem, second: str | None, reward_name: str) -> Counter:
    """How to follow the second total far enough to tell the problem's thresholds apart."""
    name, scope = second or reward_name, problem.scope
    values = np.unique(np.concatenate([np.unique(stage.outcome_values(name)) for stage in set(mdp.stages or [mdp])]))
    step = grid_step(values)
    if step is None or scope.factor != 1 or (second is None and scope.terminal_reward and scope.horizon):
        raise ModelError(
            f"a second total, here of {name!r}, is followed exactly, so its values must be multiples of one step, with "
            "no discount and no terminal reward at a horizon; round them in the model, or constrain their Mean"
        )
    least, most = (round(float(end) / float(step)) for end in (min(values[0], 0), max(values[-1], 0)))
    if least < 0 < most and scope.horizon is None:
        raise ModelError(
            f"until a goal, the second total needs values of one sign, and {name!r} has both; give a horizon"
        )
    marks = [term.at_most for term in problem.terms() if isinstance(term, Probability) and term.of == second]
    marks += [
        c.bound for c in problem.constraints.values() if isinstance(c.measure, ValueAtRisk) and c.measure.of == second
    ]
    low, high = (least * scope.horizon, most * scope.horizon) if scope.horizon else (-np.inf, np.inf)
    if least == 0:
        low, high = 0, min(high, max(0, int(max(marks) / float(step)) + 2))
    elif most == 0:
        low, high = max(low, min(0, int(min(marks) / float(step)) - 2)), 0
    return Counter(name, step, int(low), int(high))
