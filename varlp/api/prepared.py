"""A user's problem together with its standard form."""

from __future__ import annotations

from dataclasses import dataclass, replace

from varlp.problem import Problem
from varlp.reductions import StandardForm
from varlp.results.policy import Policy, each_component, with_tally
from varlp.search.posed import Posed

SAMPLED_REWARDS = 32


@dataclass(frozen=True)
class Prepared:
    """The problem as it was `asked`, and the same `posed` on the model of its standard `form`."""

    asked: Problem
    form: StandardForm
    posed: Posed

    def for_user(self, policy: Policy, sampled: bool = True) -> Policy:
        """A policy of the standard form's model, as one of the user's.

        If `sampled`, it keeps some of the rewards that it was solved for, to warn when it is used on others.
        """
        if sampled:
            levels = self.form.mdp.reward_levels[0]
            sample = tuple(levels[:: 1 + len(levels) // SAMPLED_REWARDS].tolist())
            policy = each_component(policy, lambda part: with_tally(part, sample=sample))
        policy = self.form.invert(policy)
        for _, part in policy.components:
            part.direction = self.posed.direction
        return policy

    def without_then(self) -> Prepared:
        posed = replace(self.posed, problem=replace(self.posed.problem, then=None))
        return Prepared(replace(self.asked, then=None), self.form, posed)
