"""Totals over a horizon, or with a discount.

    V(T, s, z) = the cost of X = z + the terminal reward
    V(t, s, z) = the least, or the policy's average, over pairs of  cost + E V(t + 1, next state, z + reward)

With means alone z drops out. A discounted total without end is cut off, and the rest of X is bounded by the extreme
rewards.
"""

from __future__ import annotations

from abc import abstractmethod
from fractions import Fraction
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array, members, nearest, offsets, ranges
from varlp._util.clock import tick
from varlp._util.limits import MAX_HORIZON, TIGHT_STAGES, check_memory
from varlp.check.base import Recomputation, final_cost
from varlp.check.ending import EndingMeans, least_values, values_under
from varlp.check.windows import Options, ValueTable
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.pricing import Charge, Potentials
from varlp.model import MDP
from varlp.model.levels import Levels, Multiples, merge
from varlp.model.post_decision import Hop
from varlp.problem import Problem
from varlp.results.cell_rules import RulesByStage
from varlp.results.certificate import Grid
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules, Tally
from varlp.tolerances import LINEAR_TRIMMING, PROBABILITY_FLOOR, REWARD_ABSOLUTE, REWARD_RELATIVE


def over_time(mdp: MDP, problem: Problem, grid: Grid, policy: Policy, optimistic: bool) -> Recomputation:
    scope = problem.scope
    if not grid.follows_total:
        if problem.follows_total or policy.follows_total:
            raise ModelError("the certificate follows no total, and the problem needs one")
        if scope.horizon is None:
            everywhere = np.ones(mdp.n_states, bool)
            return EndingMeans(mdp, mdp.start_vector(scope.start), everywhere, ~everywhere, scope.factor, policy, 1)
        return _Means(mdp, problem, Grid(scope.horizon), policy, False)
    if (
        scope.horizon not in (None, grid.stages)
        or not 0 < grid.stages <= MAX_HORIZON
        or (scope.horizon is None and not grid.rounds)
    ):
        raise ModelError("the certificate is for another horizon")
    return (_Listed if grid.step is None else _Lattice)(mdp, problem, grid, policy, optimistic)


def _rules(policy: Policy, stage: int) -> Rules:
    assert isinstance(policy, StationaryPolicy | HistoryPolicy)
    return policy.rules_at(stage) if isinstance(policy, HistoryPolicy) else policy.rules


class _Staged(Recomputation):
    """A cost by use has the pairs of every stage, or of one where all are alike, and then the final states."""

    def __init__(self, mdp: MDP, problem: Problem, grid: Grid, policy: Policy, optimistic: bool) -> None:
        self.mdp, self.problem, self.grid, self.optimistic, self._policy = mdp, problem, grid, optimistic, policy
        self.start, self.discount, self.count = mdp.start_vector(problem.scope.start), problem.scope.factor, grid.stages
        self.terminal = mdp.state_vector(problem.scope.terminal_reward, "terminal_reward")
        self._listed = range(self.count if mdp.stages or problem.counts_stages else 1)
        self._first = offsets([mdp.at(stage).n_pairs for stage in self._listed]).tolist()

    def per_use(self, charge: Charge, weight: float) -> Array:
        counted = np.ones(self.count + 1) if charge.stages is None else charge.stages(self.count)
        by_stage = [weight * counted[stage] * charge.by_pair(self.mdp.at(stage), stage) for stage in self._listed]
        if self.problem.scope.horizon is None:
            return np.concatenate((*by_stage, self._after_cut_off(by_stage[0])))
        final = (
            self.terminal if charge.is_reward else np.zeros(self.mdp.n_states) if charge.final is None else charge.final
        )
        return np.concatenate((*by_stage, weight * counted[-1] * final))

    def _after_cut_off(self, cost: Array) -> Array:
        """The least cost there can be, for a bound; otherwise that of the policy, whose components must agree there."""
        mdp, live, zero = self.mdp, np.ones(self.mdp.n_states, bool), np.zeros(self.mdp.n_states)
        rules, *others = (_rules(part, self.count) for _, part in self._policy.components)
        pairs = mdp.pair_index(rules.state, rules.action)
        if self.optimistic:
            return least_values(
                mdp, live, self.discount, cost, zero, pairs[np.searchsorted(pairs, mdp.first_pair[:-1])]
            )
        longer = any(getattr(part, "n_stages", 0) > self.count for _, part in self._policy.components)
        if (
            longer
            or len(pairs) != mdp.n_states
            or not all(np.array_equal(rules.action, each.action) for each in others)
        ):
            raise ModelError("the policy does not take one action in each state after the cut-off")
        return values_under(mdp, live, self.discount, pairs, rules.weight, cost, zero)

    def charges(self, cost: Cost, stage: int) -> Array:
        """By pair; for stage T, by state."""
        index = len(self._listed) if stage == self.count else min(stage, len(self._listed) - 1)
        size = self.mdp.n_states if stage == self.count else self.mdp.at(stage).n_pairs
        if cost.per_use is None:
            return np.zeros(size)
        own = cost.per_use[self._first[index] : self._first[index] + size]
        return own if self.discount == 1 else own * self.discount**stage

    @abstractmethod
    def _from_start(self, policy: Policy | None, cost: Cost, never: Cost | None) -> float:
        """Of the policy, or else the least."""

    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        return self._from_start(policy, cost, never) + cost.constant

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        return self._from_start(None, cost, never) + cost.constant


class _Means(_Staged):
    follows_x = False

    def _from_start(self, policy: Policy | None, cost: Cost, never: Cost | None) -> float:
        cost = Cost(cost.as_means(self._first[-1] + self.mdp.n_states))
        values, held = self.charges(cost, self.count), None
        for stage in range(self.count - 1, -1, -1):
            model = self.mdp.at(stage)
            by_pair = model.transitions.expect(values) + self.charges(cost, stage)
            if policy is None:
                values = model.least_by_state(by_pair)
                continue
            if held != (held := (model, policy.block_at(stage) if isinstance(policy, HistoryPolicy) else 0)):
                tick("checking")
                rules = _rules(policy, stage)
                pairs = model.pair_index(rules.state, rules.action)
            values = (
                by_pair[pairs] if len(pairs) == len(values) else np.bincount(rules.state, rules.weight * by_pair[pairs])
            )
        return float(self.start @ values)


class _Listed(_Staged):
    """Every reachable (state, total), listed."""

    @cached_property
    def _nodes(self) -> list[tuple[Array, Array, Array]]:
        """By stage: the distinct totals, and each node's state and index among them."""
        state = np.flatnonzero(self.start)
        found = [(np.zeros(1), state, 0 * state)]
        for stage in range(self.count):
            (totals, state, cell), hop = found[-1], self.mdp.at(stage).step_forms.direct
            first = hop.first_term[hop.first_option]
            check_memory(
                100.0 * np.diff(first)[state].sum(),
                "listing this model's totals",
                "check that it is the one that was solved",
            )
            node, term = members(first, state)
            totals, index = merge(totals[cell[node]] + hop.reward[term] * self.discount**stage)
            found.append((totals, *np.divmod(np.unique(hop.source[term] * len(totals) + index), len(totals))))
        return found

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        totals, state, cell = self._nodes[-1]
        return merge(totals[cell] + self.terminal[state] * self.discount**self.count)

    @cached_property
    def levels(self) -> Levels:  # type: ignore[override]
        return Levels(self._ends[0])

    def _from_start(self, policy: Policy | None, cost: Cost, never: Cost | None) -> float:
        values = (
            final_cost(cost, never, self._ends[0])[self._ends[1]] + self.charges(cost, self.count)[self._nodes[-1][1]]
        )
        for stage in range(self.count - 1, -1, -1):
            tick(f"checking, stage {stage}")
            model, (totals, state, cell), (later, later_state, later_cell) = (
                self.mdp.at(stage),
                *self._nodes[stage : stage + 2],
            )
            if policy is None:
                node, pair = members(model.first_pair, state)
            else:
                rules, tally = _rules(policy, stage), getattr(policy, "tally", Tally())
                node, rule = ranges(*rules.find(state, tally.settled(totals[cell])))
                pair = model.pair_index(state[node], rules.action[rule])
            hop = model.step_forms.direct
            use, term = members(hop.first_term, pair)
            landing = nearest(later, totals[cell[node[use]]] + hop.reward[term] * self.discount**stage)
            reached = values[
                np.searchsorted(later_state * len(later) + later_cell, hop.source[term] * len(later) + landing)
            ]
            by_use = np.bincount(use, hop.weight[term] * reached) + self.charges(cost, stage)[pair]
            values = (
                np.minimum.reduceat(by_use, offsets(np.bincount(node))[:-1])
                if policy is None
                else np.bincount(node, rules.weight[rule] * by_use)
            )
            values += PROBABILITY_FLOOR * np.sign(values)
        return float(self.start[self.start > 0] @ values)


class _Lattice(_Staged):
    """z in whole steps. Rewards that are not on them are rounded, and `rounding` says by how much in all."""

    def __init__(self, mdp: MDP, problem: Problem, grid: Grid, policy: Policy, optimistic: bool) -> None:
        super().__init__(mdp, problem, grid, policy, optimistic)
        self.tally = Tally(grid.step, grid.rounding, self.discount)
        for _, part in policy.components if not optimistic else ():
            if (
                isinstance(part, HistoryPolicy)
                and part.follows_total
                and (part.tally.rounds or grid.rounds)
                and part.tally != self.tally
            ):
                raise ModelError("the policy rounds rewards in another way than the certificate")
        low = high = self.terminal * self.discount**self.count
        if problem.scope.horizon is None:
            low, high = (
                np.full(mdp.n_states, end * self.discount**self.count / (1 - self.discount))
                for end in mdp.reward_levels[0][[0, -1]]
            )
        self._final = self.tally.steps(high if grid.rounding == "up" else low)
        alike = not mdp.stages and self.discount == 1
        stages = [
            self._rounded(mdp.at(stage).reward_levels[0] * self.discount**stage)
            for stage in range(1 if alike else self.count)
        ]
        ending = (
            *self._final[[self._final.argmin(), self._final.argmax()]],
            self._errors(low, self._final).min(),
            self._errors(high, self._final).max(),
        )
        self._least, self._most, *errors = np.cumsum(
            [(0, 0, 0, 0), *stages * (self.count if alike else 1), ending], axis=0
        ).T
        self.rounding = min(0.0, float(errors[0][-1])), max(0.0, float(errors[1][-1]))
        if not grid.rounds and self.rounding != (0.0, 0.0):
            raise ModelError("the model's rewards are not on the certificate's grid")

    @property
    def magnitude(self) -> float:
        return max(super().magnitude, float(self.grid.step or 0))  # trimming errs by a share of a step, even at 0

    def _errors(self, values: Array, steps: Array) -> Array:
        errors, noise = values - self.tally.value(steps), REWARD_RELATIVE * np.abs(values)
        return np.where(
            np.abs(errors) <= (noise if self.grid.rounds else np.maximum(noise, REWARD_ABSOLUTE)), 0.0, errors
        )

    def _rounded(self, levels: Array) -> tuple[float, float, float, float]:
        steps = self.tally.steps(levels)
        errors = self._errors(levels, steps)
        return steps[0], steps[-1], errors.min(), errors.max()

    def _shift(self, hop: Hop, stage: int) -> Array:
        return self.tally.steps(hop.reward * self.discount**stage).astype(np.int64)

    @cached_property
    def levels(self) -> Levels:  # type: ignore[override]
        assert self.grid.step is not None
        if self.count > TIGHT_STAGES:
            return Multiples(self.grid.step, int(self._least[-1]), int(self._most[-1]))
        low = high = self._final
        for stage in range(self.count - 1, -1, -1):
            edges, factor = self.mdp.at(stage).step_forms.edges, self.discount**stage
            low = np.minimum.reduceat(self.tally.steps(edges.low * factor) + low[edges.target], edges.first)
            high = np.maximum.reduceat(self.tally.steps(edges.high * factor) + high[edges.target], edges.first)
        return Multiples(self.grid.step, int(low[self.start > 0].min()), int(high[self.start > 0].max()))

    def _from_start(self, policy: Policy | None, cost: Cost, never: Cost | None) -> float:
        return float(self._pass(policy, cost, never, 0)[0])

    def sweep(self, cost: Cost, never: Cost | None, span: int) -> Array:
        return self._pass(None, cost, never, span)[::-1] + cost.constant

    def _pass(self, policy: Policy | None, cost: Cost, never: Cost | None, span: int) -> Array:
        """For runs that start at z = 0 to `span`. A bound is lowered by all that trimming can have changed it."""
        step, payoff, direction = float(self.grid.step or 1), cost.payoff_with(never), self.problem.direction(self.mdp)
        error = cost.negligible(self.problem.thinnest_tail, step, self.quick and self.grid.rounds and policy is None)
        error /= 4 if self.quick else LINEAR_TRIMMING
        # Rounding in two hops errs further the same way, which is safe if the cost is monotone that way.
        split = policy is None and (not self.grid.rounds or payoff.favours(direction))
        slack = np.arange(self.count + 2) * (split and self.grid.rounds)
        least, most = (self._least - slack).astype(int).tolist(), (self._most + span + slack).astype(int).tolist()
        marks = payoff.cells(self.grid.step or Fraction(1)) or [0]
        low, high = (min(max(end, least[-1]), most[-1]) for end in (min(marks), max(marks) + 1))
        values = final_cost(cost, never, self.tally.value(np.arange(low, high + 1)))
        rules, options, shifts = None if policy is None else RulesByStage(self.mdp, policy, self.grid.step), {}, {}  # type: ignore[arg-type,var-annotated]
        slopes, monotone = [slope * step for slope in cost.payoff.end_slopes], payoff.is_monotone
        with ValueTable(values, low, slopes, error / (4 * self.count + 4), monotone) as table:
            each = np.arange(self.mdp.n_states + 1)
            ending = Hop(each, each, 0 * each[1:], np.ones(self.mdp.n_states), self._final)
            table.back_up(
                ending,
                self._final.astype(np.int64),
                Options.of(ending),
                self.charges(cost, self.count),
                least[-2],
                most[-2],
                1,
            )
            for stage in range(self.count - 1, -1, -1):
                tick(f"checking, stage {stage}")
                hops = (
                    self.mdp.at(stage).step_forms.hops(split)
                    if policy is None
                    else (self.mdp.at(stage).step_forms.direct,)
                )
                for hop in hops:
                    if self.discount != 1 or hop not in shifts:
                        shifts[hop], options[hop] = self._shift(hop, stage), options.get(hop) or Options.of(hop)
                for hop in hops[1:]:
                    reach = least[stage] + int(shifts[hops[0]].min()), most[stage] + int(shifts[hops[0]].max())
                    table.back_up(hop, shifts[hop], options[hop], hop.no_charge, *reach, stage + 1)
                chosen = options[hops[0]] if rules is None else Options(*rules.at(stage), False)
                table.back_up(
                    hops[0], shifts[hops[0]], chosen, self.charges(cost, stage), least[stage], most[stage], stage + 1
                )
        found = np.sum(
            [self.start[state] * table.row(state, 0, span + 1) for state in np.flatnonzero(self.start).tolist()], axis=0
        )
        return found - error * (policy is None)
