"""CVaR in constraints and sums, and tails of a second quantity, against mixtures of every deterministic policy."""

import itertools
from collections import defaultdict

import brute
import numpy as np
import pytest
from brute import seeds

import varlp
from varlp import ConditionalValueAtRisk, Mean, Probability, ValueAtRisk

BACKENDS = ["highs", "highs:decomposition", "highs-plain"]


def shortfalls(listed, level):
    return np.array([sum(float(p) * max(level - x, 0) for x, p in law.items()) for law, _ in listed])


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", seeds(12))
def test_cvar_as_a_floor_in_a_sum_and_before_then(seed, horizon):
    table = brute.tiny(seed, most_states=3)
    mdp, listed, tail = brute.model(table), brute.laws(table, horizon), ConditionalValueAtRisk(0.3)
    options = {"horizon": horizon, "start": 0, "backend": BACKENDS[seed % 3]}
    levels, means = sorted({x for law, _ in listed for x in law}), np.array([brute.mean(law) for law, _ in listed])
    tails = [brute.cvar(law, 0.3, "lower") for law, _ in listed]

    def best_mean(floor):
        found = [brute.least_over_mixtures(-means, [shortfalls(listed, eta)], [0.3 * (eta - floor)]) for eta in levels]
        return -min(each for each in found if each is not None)

    floor = (max(tails) + tails[means.argmax()]) / 2 - 1e-6
    found = varlp.maximize(mdp, Mean(), subject_to=tail >= floor, **options)
    assert found.exact and found.value == pytest.approx(best_mean(floor), abs=1e-6) and varlp.verify(mdp, found).holds
    assert brute.cvar(brute.followed(table, found.policy, horizon)[0], 0.3, "lower") >= floor - 1e-7
    assert varlp.maximize(mdp, 0.6 * Mean() + 0.4 * tail, **options).value == pytest.approx(
        max(0.6 * means + 0.4 * np.array(tails)), abs=1e-6
    )
    tied = varlp.maximize(mdp, tail, then=Mean(), **options)
    assert tied.distribution.mean() == pytest.approx(best_mean(max(tails) - 1e-9), abs=1e-4)
    with pytest.raises(varlp.InfeasibleError) as caught:
        varlp.maximize(mdp, Mean(), subject_to={"floor": tail >= max(tails) + 0.01}, **options)
    assert caught.value.nearest["floor"] == pytest.approx(max(tails), abs=1e-6)


def joint_laws(table, state, steps):
    """{(reward, work): probability} of every deterministic policy."""
    if not steps:
        return [{(0, 0): 1.0}]
    laws = []
    for outcomes in table[state].values():
        for plans in itertools.product(*(joint_laws(table, to, steps - 1) for to, *_ in outcomes)):
            laws.append(defaultdict(float))
            for (_, p, reward, extra), plan in zip(outcomes, plans):
                for (later, work), chance in plan.items():
                    laws[-1][reward + later, extra["work"] + work] += float(p) * chance
    return laws


@pytest.mark.parametrize("seed", seeds(15))
def test_one_totals_quantile_under_a_chance_constraint_on_another(seed):
    table = brute.tiny(seed, most_states=3)
    table = {
        s: {a: [(*o[:3], {"work": (o[3]["work"] + k) % 3}) for k, o in enumerate(row)] for a, row in acts.items()}
        for s, acts in table.items()
    }
    mdp, laws, scope = brute.model(table), joint_laws(table, 0, 3), {"horizon": 3, "start": 0}

    def chances(which, level):
        return np.array([sum(p for totals, p in law.items() if totals[which] <= level) for law in laws])

    assert varlp.minimize(mdp, ValueAtRisk(0.7, of="work"), **scope).value == next(
        w for w in range(7) if chances(1, w).max() >= 0.7 - 1e-12
    )
    needed = chances(1, 2).max() - 0.05
    found = varlp.maximize(
        mdp,
        ValueAtRisk(0.31),
        subject_to=Probability(at_most=2, of="work") >= needed,
        backend=BACKENDS[seed % 3],
        **scope,
    )
    assert found.value == next(
        x for x in range(-6, 13) if brute.least_over_mixtures(chances(0, x), [-chances(1, 2)], [-needed]) >= 0.31
    )
    work = varlp.evaluate(mdp, found, of="work", **scope)
    assert work.cdf(2) >= needed - 1e-9 and work.cdf(2) == pytest.approx(next(iter(found.constraints.values())).value)


@pytest.mark.parametrize("seed", seeds(10))
def test_a_cvar_under_a_floor_on_another(seed):
    table = brute.tiny(seed, rewards=(-2, 0, 1, 13, 24), most_states=3)
    mdp, listed = brute.model(table), brute.laws(table, 3)
    levels = sorted({x for law, _ in listed for x in law})
    deep, wide = (np.array([brute.cvar(law, alpha, "lower") for law, _ in listed]) for alpha in (0.2, 0.7))
    floor = (wide.max() + wide[deep.argmax()]) / 2 - 1e-6
    optima = [
        brute.least_over_mixtures(
            shortfalls(listed, one) / 0.2 - one, [shortfalls(listed, other)], [0.7 * (other - floor)]
        )
        for one, other in itertools.combinations_with_replacement(levels, 2)
        if other >= floor
    ]
    found = varlp.maximize(
        mdp, ConditionalValueAtRisk(0.2), subject_to=ConditionalValueAtRisk(0.7) >= floor, horizon=3, start=0
    )
    assert found.exact and varlp.verify(mdp, found).holds
    assert found.value == pytest.approx(-min(each for each in optima if each is not None), abs=1e-6)
