"""A new measure is either solved as itself or refused."""

from fractions import Fraction

import brute
import numpy as np
import pytest

import varlp
from varlp import Mean, ValueAtRisk
from varlp.measures import Measure
from varlp.measures.costs import Cost
from varlp.measures.expectations import PerUse
from varlp.measures.needs import Needs
from varlp.measures.of_distribution import ExpectedPayoff, OfDistribution
from varlp.measures.payoff import Payoff
from varlp.measures.pricing import Charge

SCOPE = {"horizon": 3, "start": "good"}


class Unsaved:
    def encode(self):
        return {}

    @classmethod
    def decode(cls, body):
        return cls()

    def in_words(self, subject):
        return "a test"


class Bonus(ExpectedPayoff):
    """X above a target, with a jump there."""

    kind = "test_bonus"

    def __init__(self, target, *, of=None):
        super().__init__(of)
        self.target = target

    @property
    def payoff(self):
        return 5 * Payoff.above(self.target) + Payoff.excess(self.target) - Payoff.shortfall(0) * 0.5

    def arguments(self):
        return {"target": self.target}

    def in_words(self, subject):
        return "bonus"


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", brute.seeds(8))
def test_a_payoff_with_a_jump_and_bends(seed, horizon, tmp_path):
    table = brute.tiny(seed, most_states=3)
    means = [
        float(sum(chance * (5 * (x > 1) + max(x - 1, 0) - max(-x, 0) / 2) for x, chance in law.items()))
        for law, _ in brute.laws(table, horizon)
    ]
    mdp = brute.model(table)
    found = varlp.maximize(mdp, Bonus(1), horizon=horizon, start=0)
    assert found.value == pytest.approx(max(means)) == varlp.assess(mdp, found, Bonus(1)).iloc[0, 0]
    varlp.save(found, tmp_path / "bonus.varlp")
    assert repr(varlp.load(tmp_path / "bonus.varlp").problem.objective) == "Bonus(target=1)"


def test_a_charge_keeps_its_meaning_when_the_reward_is_swapped(machine):
    class SquaredReward(Unsaved, PerUse):
        def charge(self, mdp):
            return Charge(lambda model, stage: model.pair_values() ** 2)

    limits = [SquaredReward() >= 150, Mean(machine.pair_values() ** 2) >= 150]
    found = [varlp.minimize(machine, ValueAtRisk(0.7, of="labour"), subject_to=each, **SCOPE) for each in limits]
    ours, theirs = (next(iter(each.constraints.values())).value for each in found)
    assert found[0].value == found[1].value and ours == pytest.approx(theirs) and ours >= 150 - 1e-6


def test_a_measure_of_no_known_sort_is_refused(machine):
    class Strange(Unsaved, Measure):
        needs = Needs()

        def cost(self, pricing, weight=1.0):
            return Cost(payoff=Payoff.excess(3) * weight)

    with pytest.raises(varlp.ModelError, match="derive it from ExpectedPayoff or PerUse"):
        varlp.maximize(machine, Mean() + Strange(), **SCOPE)
    with pytest.raises(varlp.ModelError, match="derive it from"):
        varlp.assess(machine, {"good": "push", "worn": "push"}, Strange())


@pytest.mark.parametrize("scope", [SCOPE, {"discount": 0.9, "start": "good"}])
def test_a_cost_in_x_that_its_needs_do_not_declare_is_refused(machine, scope):
    class Undeclared(Unsaved, PerUse):
        def charge(self, mdp):
            return Charge(lambda model, stage: np.zeros(model.n_pairs))

        def cost(self, pricing, weight=1.0):
            return Cost(payoff=Payoff.excess(3) * weight)

    with pytest.raises(varlp.SolverError, match="ask for no total"):
        varlp.maximize(machine, Undeclared(), **scope)


def test_a_second_quantity_takes_only_what_can_become_a_mean(machine):
    class Custom(OfDistribution):
        needs = property(lambda self: Needs(totals=(self.of,)))
        arguments = range_in = in_words = cost = lambda self, *_: {}

    with pytest.raises(varlp.ModelError, match="limit a second quantity by"):
        varlp.maximize(machine, ValueAtRisk(0.1), subject_to=Custom("labour") <= 1, **SCOPE)


def test_a_kind_belongs_to_one_class():
    with pytest.raises(TypeError, match="belongs to Utility"):
        type("Copied", (Bonus,), {"kind": "utility"})


def test_a_payoff_is_straight_outside_its_cells():
    payoff = Payoff.through([(-1, 4), (0.3, 0), (1 - 1e-12, 0), (1, 1), (2, 3)])
    cells, step = payoff.cells(Fraction(1, 10)), 0.1
    below = payoff(np.arange(min(cells) - 3, min(cells) + 1) / 10)
    above = payoff(np.arange(max(cells) + 1, max(cells) + 5) / 10)
    assert sorted(set(cells)) == [3, 9, 10]
    assert np.diff([below, above]) / step == pytest.approx(np.outer(payoff.end_slopes, np.ones(3)))
