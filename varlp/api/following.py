"""Any policy on a model: the distributions and the means of its quantities."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from varlp._util import clock
from varlp._util.types import UserInput
from varlp.errors import ModelError, unknown, warn
from varlp.measures import Combination, Measure
from varlp.measures.expectations import PerUse
from varlp.measures.of_distribution import OfDistribution
from varlp.model import MDP
from varlp.model.graph import class_leaders
from varlp.model.levels import noise
from varlp.problem import Scope
from varlp.problem.statement import SENSES, USUAL_TAIL
from varlp.reductions import StandardForm
from varlp.results.certificate import Grid
from varlp.results.distribution import Distribution
from varlp.results.policy import CountingPolicy, HistoryPolicy, Policy
from varlp.results.solution import Solution
from varlp.results.user_policy import as_policy
from varlp.settings import family_of
from varlp.settings.base import Family, TotalFamily
from varlp.settings.evaluated import Evaluation
from varlp.settings.evaluating import Evaluator
from varlp.settings.steady.chain import classes_of
from varlp.tolerances import SAME_FLOWS

MOST_COMPARED_CLASSES = 200


class FollowedPolicy:
    """`sense` says which end is the worst, for runs that never arrive. `thin` is the least probability that matters."""

    def __init__(
        self,
        mdp: MDP,
        scope: Scope,
        given: UserInput,
        resolution: float | None = None,
        gap: float | None = None,
        sense: str | None = None,
        thin: float = USUAL_TAIL,
        by_stage: bool = False,
    ) -> None:
        if sense is not None and sense not in SENSES:
            raise unknown("sense", sense, ("max", "min"))
        self._mdp, self._scope, self._precision, self._thin, self._by_stage = (
            mdp,
            scope,
            (resolution, gap),
            thin,
            by_stage,
        )
        self._policy = as_policy(
            mdp, given.policy if isinstance(given, Solution) else given, scope.factor, scope.horizon is None
        )
        first = self._policy.components[0][1]
        self._counter = first.counter if isinstance(first, CountingPolicy) else None
        self._direction = first.direction if sense is None else 1 if SENSES[sense] == "max" else -1
        inner = first.inner if isinstance(first, CountingPolicy) else first
        self._tally = inner.tally if isinstance(inner, HistoryPolicy) else None
        self.tracked = mdp.quantity_name(self._tally.quantity) if self._tally and self._tally.quantity else None
        self._prepared: dict[str | None, tuple[StandardForm, Family, Policy]] = {}
        self._laws: dict[str | None, Distribution] = {}
        if self._tally is not None and self._policy.follows_total:
            if self._tally.discount != scope.factor:
                raise ModelError(
                    f"the policy adds up rewards discounted by {self._tally.discount:g}; pass that discount"
                )
            self._warn_of_other_rewards(np.array(self._tally.sample))

    def _warn_of_other_rewards(self, sample: UserInput) -> None:
        levels = self.prepared(self.tracked)[0].mdp.reward_levels[0]
        nearest = levels[np.searchsorted(levels, sample - noise(sample, levels)).clip(max=len(levels) - 1)]
        if len(sample) and np.mean(np.abs(nearest - sample) <= noise(sample, levels)) < 0.5:
            warn(
                "the policy acts on a running total, and was solved for other rewards than this model's, "
                "whose total it "
                "will now be given; for another quantity's distribution, use the solved model and pass of="
            )

    def prepared(self, quantity: str | None) -> tuple[StandardForm, Family, Policy]:
        """The standard form whose reward is this quantity, with the policy on its model."""
        if quantity not in self._prepared:
            form = StandardForm(self._mdp, self._scope, quantity, self._counter)
            policy = form.carry(self._policy)
            self._prepared[quantity] = form, family_of(form.mdp, form.scope, self._by_stage, self._thin), policy
        return self._prepared[quantity]

    def for_quantity(self, quantity: str | None) -> tuple[StandardForm, Family, Policy]:
        """The form in which the policy gets its own running total, if it needs one."""
        return self.prepared(self.tracked if self._policy.follows_total and not self._scope.steady else quantity)

    def direction(self, quantity: str | None) -> int:
        """Unless it is known, the worst end is where the total heads while a run goes on."""
        if self._direction and quantity == self.tracked:
            return self._direction
        mdp = self._mdp
        if quantity is None and mdp.reward_name == "cost":
            return -1
        going_on = (
            mdp.transitions.lowest(1.0 * ~self._scope.goal_mask(mdp)) > 0
            if self._scope.until
            else np.zeros(mdp.n_pairs, bool)
        )
        return -1 if mdp.pair_values(quantity)[going_on].sum() > 0 else 1

    def distribution(self, quantity: str | None) -> Distribution:
        if quantity not in self._laws:
            with clock.ensured():
                form, family, policy = self.for_quantity(quantity)
                if not isinstance(family, TotalFamily):
                    self._laws[quantity] = self.steady(quantity).law
                else:
                    other = None if quantity == form.quantity else quantity or self._mdp.reward_name
                    evaluator = Evaluator(family, self.direction(quantity), *self._precision)
                    self._laws[quantity] = evaluator.distribution(policy, other, form.terminal_of(quantity))
        return self._laws[quantity]

    def steady(self, quantity: str | None) -> Evaluation:
        _, family, policy = self.prepared(quantity)
        if self._scope.start is None:
            for _, part in policy.components:
                _require_same_from_every_start(family, part)
        return family.setting(Grid(), 1).evaluate(policy)

    @cached_property
    def _usage(self) -> list[tuple[float, Evaluation]]:
        _, family, policy = self.for_quantity(None)
        if not isinstance(family, TotalFamily):
            return [(1.0, self.steady(None))]
        return [(weight, Evaluator(family, 1).usage(part)) for weight, part in policy.components]

    def range_of(self, measure: Measure) -> tuple[float, float]:
        """The least and the most that a pinned measure can be."""
        low = high = measure.constant if isinstance(measure, Combination) else 0.0
        for weight, term in measure.terms():
            ends = (
                term.range_in(self.distribution(term.of))
                if isinstance(term, OfDistribution)
                else (self._mean(term),) * 2
            )
            low, high = (
                total + end for total, end in zip((low, high), sorted(weight * end if weight else 0.0 for end in ends))
            )
        return float(low), float(high)

    def _mean(self, term: Measure) -> float:
        form, family, _ = self.for_quantity(None)
        if term.trend(self._mdp) and self._scope.kind == "goal" and any(each.law.unfinished for _, each in self._usage):
            return -self.direction(None) * np.inf
        restated = form.measure(term)
        assert isinstance(restated, PerUse)
        return sum(weight * family.expected(each, restated.charge(form.mdp)) for weight, each in self._usage)


def _require_same_from_every_start(family: Family, policy: Policy) -> None:
    leaders, found = class_leaders(classes_of(family.mdp, policy)), list[Distribution]()
    for state in leaders if len(leaders) > 1 else ():
        started = family.starting(Scope(start={family.mdp.states[state]: 1.0}))
        found.append(started.setting(Grid(), 1).evaluate(policy).law)
        same = np.array_equal(found[0].values, found[-1].values) and np.allclose(
            found[0].probabilities, found[-1].probabilities, SAME_FLOWS, 0
        )
        if not same or len(found) > MOST_COMPARED_CLASSES:
            raise ModelError(
                f"under this policy the chain has {len(leaders)} closed classes, "
                "so the result depends on the start; pass start="
            )
