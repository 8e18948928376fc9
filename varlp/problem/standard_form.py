"""Any problem as one about a single X, the reward of a derived model.

Three steps get there. A goal's states are made absorbing. The quantity whose tail matters most becomes the reward. And
a second quantity's total goes into the state, where a chance constraint on it is an ordinary mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from varlp._util.arrays import Array
from varlp.errors import ModelError, listing
from varlp.measures import Mean, Measure
from varlp.measures.base import OfDistribution
from varlp.measures.expectations import PerUse
from varlp.measures.pricing import Charge
from varlp.model import MDP
from varlp.model.derived import Counter, counting, stopped, with_reward
from varlp.problem.scope import Scope
from varlp.problem.second_quantity import Derived, SecondQuantity, StepValues, Totals, counter_for
from varlp.problem.statement import Problem


class StandardForm:
    """`mdp` and `scope` are the derived ones. `quantity` is what X is a total of, if not the `original`'s reward."""

    def __init__(
        self, original: MDP, scope: Scope, quantity: str | None = None, counter: Counter | None = None
    ) -> None:
        self.original, self.quantity, self.counter = original, quantity, counter
        self._goal = scope.goal_mask(original) if scope.until else np.zeros(original.n_states, bool)
        self._terminal = original.state_vector(scope.terminal_reward, "terminal_reward")
        mdp = original
        if scope.until:
            mdp, scope = self._stopped(scope)
        if quantity is not None:
            mdp, scope = with_reward(mdp, quantity), replace(scope, terminal_reward={})
        self.uncounted = mdp
        self.mdp, self.scope = (mdp, scope) if counter is None else (counting(mdp, counter), _counted(scope, counter))

    @classmethod
    def of(cls, mdp: MDP, problem: Problem, earlier: StandardForm | None = None) -> StandardForm:
        """`earlier` is that of a problem with the same scope but for the start, and is kept if it serves."""
        first, *others = _tracked(problem)
        if not others or problem.scope.steady:
            serves = earlier is not None and (earlier.quantity, earlier.counter) == (first, None)
            return earlier if serves and earlier else cls(mdp, problem.scope, first)
        if len(others) > 1:
            names = listing(name or mdp.reward_name for name in (first, *others))
            raise ModelError(
                f"a policy follows two totals at most, and these tails need {names}; constrain a Mean instead"
            )
        uncounted = cls(mdp, problem.scope, first).uncounted
        return cls(mdp, problem.scope, first, counter_for(uncounted, problem, others[0], mdp.reward_name))

    def _stopped(self, scope: Scope) -> tuple[MDP, Scope]:
        on_arrival = np.where(self._goal, self._terminal, 0.0)
        if on_arrival[self.original.start_vector(scope.start) > 0].any():
            raise ModelError(
                "a run that starts in the goal never enters it, so cannot be paid its terminal reward; start elsewhere"
            )
        if scope.horizon is None and self._terminal[~self._goal].any():
            raise ModelError("without a horizon runs end only in the goal; give terminal rewards to its states alone")
        self._terminal = self._terminal - on_arrival
        goal = set(scope.until)
        remaining = {state: value for state, value in scope.terminal_reward.items() if state not in goal}
        return stopped(self.original, self._goal, scope.factor * on_arrival), replace(scope, terminal_reward=remaining)

    def terminal_of(self, quantity: str | None) -> Array:
        """By final state, what the horizon's end adds to a quantity of the original."""
        return np.repeat(self._terminal * (quantity is None), 1 if self.counter is None else self.counter.size)

    def started(self, start: dict[object, float]) -> Scope:
        if self.counter is not None:
            start = {self.counter.label(state): chance for state, chance in start.items()}
        return replace(self.scope, start=start)

    def restated(self, problem: Problem) -> Problem:
        """The problem on the derived model."""
        scope = self.scope if problem.scope.start is None else self.started(problem.scope.start)
        constraints = {
            name: replace(each, measure=self.measure(each.measure, each.sign))
            for name, each in problem.constraints.items()
        }
        then = None if problem.then is None else self.measure(problem.then, -problem.sign)
        objective = self.measure(problem.objective, -problem.sign)
        return replace(problem, objective=objective, scope=scope, constraints=constraints, then=then)

    def measure(self, measure: Measure, weight: float = 1.0) -> Measure:
        """`weight` is positive where the measure is to be kept small."""
        weights = {id(term): weight * factor for factor, term in measure.terms()}
        return measure.mapped(lambda term: self._term(term, weights[id(term)]))

    def _term(self, term: Measure, weight: float) -> Measure:
        if isinstance(term, OfDistribution):
            return term.on(None) if term.of == self.quantity else self._second(term.of).restated(term, weight)
        assert isinstance(term, PerUse)
        charge = term.charge(self.original)
        if self.mdp is self.original or (charge.is_reward and self.quantity is None):
            return term
        if isinstance(term, Mean) and isinstance(term.quantity, str) and term.quantity == self.quantity:
            return Mean()
        return Derived(term, self._moved(charge))

    def _moved(self, charge: Charge) -> Charge:
        """A charge on the original's pairs, as one on the derived model's."""
        copies = 1 if self.counter is None else self.counter.size
        final = self._terminal if charge.is_reward else charge.final

        def by_pair(model: MDP, stage: int) -> Array:
            if charge.is_reward:
                return model.pair_values(self.original.reward_name)
            original = self.original.at(stage)
            values = charge.by_pair(original, stage) * ~self._goal[original.pair_state]
            return values if self.counter is None else values[self.counter.pairs(original)[1]]

        return Charge(by_pair, False, charge.stages, None if final is None else np.repeat(final, copies))

    def _second(self, name: str | None) -> SecondQuantity:
        name = name or self.original.reward_name
        if self.scope.steady:
            return StepValues(self.mdp, name)
        if self.counter is None or self.counter.quantity != name:
            raise ModelError(f"this LP does not follow the total of {name!r}; put a constraint on it in subject_to")
        goal = self.scope.goal_mask(self.mdp) if self.scope.kind == "goal" else None
        return Totals(self.counter, goal, self.mdp.start_vector(self.scope.start))


def _tracked(problem: Problem) -> list[str | None]:
    """The quantities whose distributions matter. The first is the objective's, or that of a CVaR."""
    own = [term for _, term in problem.objective.terms() if term.follows_total]
    needing_x = [term for term in own if not term.is_linear] + [
        t for t in problem.terms() if t.follows_total and t.is_average
    ]
    if len({term.of for term in needing_x}) > 1:
        raise ModelError(
            "a ConditionalValueAtRisk must be of the same quantity as every other one and as a ValueAtRisk objective; "
            "limit the second quantity by Probability or ValueAtRisk"
        )
    names = [term.of for term in (*needing_x, *own, *problem.terms()) if term.follows_total]
    return list(dict.fromkeys(names)) or [None]


def _counted(scope: Scope, counter: Counter) -> Scope:
    totals = counter.totals.tolist()
    assert scope.start is not None
    return replace(
        scope,
        start={counter.label(state): chance for state, chance in scope.start.items()},
        terminal_reward={(state, total): value for state, value in scope.terminal_reward.items() for total in totals},
        until=counter.labels(scope.until),
    )
