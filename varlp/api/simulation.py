"""What a given policy does, sampled."""

from __future__ import annotations

import numbers

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array
from varlp._util.limits import check_memory
from varlp._util.types import UserInput
from varlp.api.evaluation import quantity_of
from varlp.api.following import FollowedPolicy
from varlp.api.options import documenting_options
from varlp.errors import ModelError
from varlp.model import MDP
from varlp.model.levels import merge
from varlp.problem import Scope
from varlp.results.distribution import Distribution
from varlp.results.policy import HistoryPolicy, Policy
from varlp.settings.base import Family
from varlp.settings.forward.masses import rules_on
from varlp.settings.goal.arrivals import hopeful_states
from varlp.settings.goal.budgeted import GoalFamily
from varlp.settings.horizon.augmented import HorizonFamily
from varlp.tolerances import SIMULATED_TAIL


@documenting_options
def simulate(
    mdp: MDP,
    policy: UserInput,
    *,
    runs: int = 10_000,
    seed: int | None = 0,
    horizon: int | None = None,
    discount: float | None = None,
    until: UserInput = None,
    start: UserInput = None,
    terminal_reward: UserInput = None,
    of: str | None = None,
    sense: str | None = None,
    steps: int = 1_000,
) -> Distribution:
    """Sample the distribution of X under any policy, with the true, unrounded rewards.

    Parameters
    ----------
    mdp : MDP
    policy : policy
        In any form that `evaluate` takes.
    runs : int, default 10000
    seed : int or None, default 0
    ...
    of, sense : str, optional
        As in `evaluate`.
    steps : int, default 1000
        In steady state each run takes this many steps, and the rewards of its second half count. Until a goal, a run
        counts as unfinished after 100 times as many.

    Returns
    -------
    Distribution

    Raises
    ------
    ModelError
        If the policy does not fit the model, or an argument is wrong.

    Examples
    --------
    >>> rule = {"good": "ease", "worn": "service"}
    >>> varlp.simulate(varlp.examples.maintenance(), rule, horizon=2, start="good").values
    array([ 4., 12.])
    """
    scope = Scope.checked(mdp, horizon, discount, start, terminal_reward, until)
    for name, count in (("runs", runs), ("steps", steps)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ModelError(f"{name} is {count!r}; give a whole number from 1")
    check_memory(200.0 * runs, f"{runs:,} runs", "use fewer")
    followed, quantity = FollowedPolicy(mdp, scope, policy, sense=sense), quantity_of(mdp, of)
    if scope.steady and scope.start is None:
        followed.steady(quantity)  # which refuses if the start matters
    form, family, checked = followed.for_quantity(quantity)
    generator = np.random.default_rng(seed)
    sampler = _Sampler(family, None if quantity == form.quantity else quantity or mdp.reward_name, steps, generator)
    shares = generator.multinomial(runs, [weight for weight, _ in checked.components])
    walks = [
        sampler.walk(part, count, form.terminal_of(quantity))
        for count, (_, part) in zip(shares, checked.components)
        if count
    ]
    totals, counts, running = (np.concatenate(part) for part in zip(*walks))
    lost = running & (scope.kind == "goal") & (counts > 0)
    values, index = merge(totals[~lost]) if not lost.all() else (np.zeros(0), np.zeros(0, int))
    masses = np.bincount(index, counts[~lost], len(values)) / counts.sum()
    values, masses = values[masses > 0], masses[masses > 0]
    if lost.any():
        at, worst = (0, -np.inf) if followed.direction(quantity) > 0 else (len(values), np.inf)
        values, masses = np.insert(values, at, worst), np.insert(masses, at, lost.mean())
    return Distribution(values, masses, unfinished=float(running.mean()))


class _Sampler:
    def __init__(self, family: Family, quantity: str | None, steps: int, generator: np.random.Generator) -> None:
        self._family, self._quantity, self._steps, self._generator = family, quantity, steps, generator
        if isinstance(family, HorizonFamily):
            self._steps = family.stages.count_for(SIMULATED_TAIL * family.stages.reward_range)
            family.stages.check_count(self._steps // 10)
        elif isinstance(family, GoalFamily):
            self._steps = 100 * steps

    def _draw(self, weights: Array, begin: Array, end: Array) -> Array:
        """One entry of each range, by weight. `weights` holds their sum before each entry, then that of all."""
        point = weights[begin] + self._generator.random(len(begin)) * (weights[end] - weights[begin])
        return np.clip(np.searchsorted(weights, point, side="right") - 1, begin, end - 1)

    def walk(self, policy: Policy, runs: int, terminal: Array) -> tuple[Array, Array, Array]:
        """Values, how often each came up, and whether its run had still not arrived."""
        family, mdp, scope = self._family, self._family.mdp, self._family.scope
        state = self._generator.choice(
            mdp.n_states, runs, p=np.full(mdp.n_states, 1 / mdp.n_states) if family.start is None else family.start
        )
        going_on = (
            hopeful_states(family.trip, policy) if isinstance(family, GoalFamily) else np.ones(mdp.n_states, bool)
        )
        (total, tally), model = np.zeros((2, runs)), None
        for stage in range(self._steps):
            clock.tick()
            if mdp.at(stage) is not model:
                model = mdp.at(stage)
                table, amounts = model.transitions.outcomes(), model.outcome_values(self._quantity)
                chances, seen = np.append(0.0, np.cumsum(table.probability)), np.zeros(len(amounts))
            if not len(run := np.flatnonzero(going_on[state])):
                break
            rules, begin, end = rules_on(policy, stage, state[run], tally[run])
            pair = mdp.at(stage).pair_index(
                state[run], rules.action[self._draw(np.append(0.0, np.cumsum(rules.weight)), begin, end)]
            )
            outcome, factor = self._draw(chances, table.first[pair], table.first[pair + 1]), scope.factor**stage
            state[run], counted = table.next_state[outcome], factor * table.reward[outcome]
            total[run] += factor * amounts[outcome]
            rounds = isinstance(policy, HistoryPolicy) and policy.tally.rounds
            tally[run] += policy.tally.value(policy.tally.steps(counted)) if rounds else counted  # type: ignore[attr-defined]
            if scope.steady and stage >= self._steps // 2:
                np.add.at(seen, outcome, 1)
        if scope.steady:
            return amounts, seen, np.zeros(len(seen), bool)
        running = ~scope.goal_mask(mdp)[state] if scope.until else np.zeros(runs, bool)
        return total + scope.factor**self._steps * terminal[state], np.ones(runs), running
