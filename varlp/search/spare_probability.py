"""The optimal VaR leaves some probability to spare. Spend it on a better mean.

The least  P(miss) - price * mean  is attained by the policy with the best mean for its chance of missing. A few prices
are tried, and the highest whose policy keeps the VaR wins. `then=Mean()` finds the very best.
"""

from __future__ import annotations

from dataclasses import replace

from varlp.backends.answer import Answer
from varlp.measures import Mean
from varlp.search.inner import Inner

FIRST_PRICE = 40  # times the spare probability, for a mean the size of X's spread
QUICK_PASS, COSTLY_PASS = 3e6, 1e9  # operations, up to which higher prices are tried, and any at all
MOST_PRICES = 4


def sparing_mean(inner: Inner, answer: Answer, slack: float) -> Answer:
    setting, best = inner.setting, None
    if not setting.likely_spread:
        return answer
    price, mean, too_high = FIRST_PRICE * slack / setting.likely_spread, Mean().cost(setting, -setting.direction), False
    for _ in range(MOST_PRICES if setting.pass_work <= COSTLY_PASS else 0):
        found = setting.cheapest(answer.cost + mean * price, None)
        assert found is not None
        evaluation = setting.evaluate(found.policy)
        keeps = evaluation.expect(answer.cost) <= answer.estimate + 0.999 * slack
        best, too_high = evaluation if keeps else best, too_high or not keeps
        if best is not None and (too_high or setting.pass_work > QUICK_PASS):
            break
        price *= 2 if keeps else 1 / 4
    policy = setting.sparing_mean(answer.cost, slack / 2) if best is None else best.policy
    if policy is None:
        return answer
    return replace(
        answer,
        evaluate=lambda: best or setting.evaluate(policy),
        build_policy=lambda: policy,
        estimate=answer.estimate + slack,
    )
