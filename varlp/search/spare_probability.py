"""The optimal VaR leaves some probability to spare. Over time, spend it on a better mean.

The least  P(miss) - price * mean  is attained by the policy with the best mean for its chance of missing. A few prices
are tried, and the highest whose policy keeps the VaR wins. `then=Mean()` finds the very best.
"""

from __future__ import annotations

from dataclasses import replace

from varlp.backends.answer import Answer
from varlp.measures import Mean
from varlp.settings.base import Engine, Setting
from varlp.settings.evaluated import Evaluation
from varlp.settings.horizon.augmented import AugmentedSetting

FIRST_PRICE = 40  # times the spare probability, for a mean the size of X's spread
QUICK_PASS = 3e6  # operations, up to which higher prices are tried
COSTLY_PASS = 1e9  # and up to which any are
MOST_PRICES = 4


def sparing_mean(setting: Setting, answer: Answer, slack: float) -> Answer:
    """An answer whose cost is at most `slack` more, with a better mean if one is found."""
    if not slack or not isinstance(setting, AugmentedSetting) or setting.family.engine is not Engine.BACKWARD_INDUCTION:
        return answer
    priced = _by_prices(setting, answer, slack) if setting.pass_work <= COSTLY_PASS else None
    policy = setting.within_allowance(answer.cost, slack / 2) if priced is None else priced.policy
    return replace(
        answer,
        evaluate=lambda: priced or setting.evaluate(policy),
        build_policy=lambda: policy,
        estimate=answer.estimate + slack,
    )


def _by_prices(setting: AugmentedSetting, answer: Answer, slack: float) -> Evaluation | None:
    """Lower the price until a policy keeps the VaR; where passes are quick, raise it until one does not."""
    mean = Mean().cost(setting, -setting.direction)
    price = FIRST_PRICE * slack / setting.family.likely_spread()
    best = None
    was_too_high = False
    for _ in range(MOST_PRICES):
        found = setting.cheapest(answer.cost + mean * price, None)
        assert found is not None
        evaluation = setting.evaluate(found.policy)
        if evaluation.expect(answer.cost) <= answer.estimate + 0.999 * slack:
            best = evaluation
            price *= 2
        else:
            was_too_high = True
            price /= 4
        if best is not None and (was_too_high or setting.pass_work > QUICK_PASS):
            break
    return best
