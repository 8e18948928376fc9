"""What a policy does in a setting."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from varlp._util.arrays import Array
from varlp.measures.costs import Cost
from varlp.results.distribution import Deferred, Distribution, mixed
from varlp.results.policy import MixturePolicy, Policy


@dataclass(frozen=True)
class Evaluation:
    """`usage` is how often each pair is used, laid out as `Cost.per_use`. Means alone need no `distribution`."""

    policy: Policy
    usage: Array
    distribution: Distribution | None

    @property
    def law(self) -> Distribution:
        assert self.distribution is not None
        return self.distribution

    def quantile(self, alpha: float) -> float:
        return self.law.value_at_risk(alpha)

    def expect(self, cost: Cost) -> float:
        total = cost.constant + (0.0 if cost.per_use is None else float(cost.per_use @ self.usage))
        if cost.payoff:
            total += float(cost.payoff(self.law.values) @ self.law.probabilities)
        for weight, tail in cost.tails:
            mean = self.law.conditional_value_at_risk(tail.alpha, "lower" if tail.side < 0 else "upper")
            total += weight * tail.side * mean if weight else 0.0
        return total


def mixture(parts: list[tuple[float, Evaluation]]) -> Evaluation:
    if len(parts) == 1:
        return parts[0][1]
    policy = MixturePolicy([(weight * share, each) for weight, part in parts for share, each in part.policy.components])
    usage = sum((weight * part.usage for weight, part in parts), np.zeros(len(parts[0][1].usage)))
    if parts[0][1].distribution is None:
        return Evaluation(policy, usage, None)
    return Evaluation(policy, usage, Deferred(lambda: mixed([(weight, part.law) for weight, part in parts])))
