"""Totals until a goal.

    V(s, z) = the least, or the policy's average, over pairs of  cost + E V(next state, z + reward)

in live states. It is the cost of X = z in the goal, and that of the worst X where the goal cannot be reached. Iterating
from above gives the largest solution, which counts only policies that end.

V is indexed by the level σ z + h(s). Any σ = ±1 and any h that is 0 in the goal will do. With the shortest distances
for h, levels never fall, so each needs only those above it, and above the last threshold and edge V is a plain mean.
Otherwise a window of levels is iterated as a whole. For a bound, a run that leaves it on the bad side is put back on
its edge. For a policy, the window is widened until leaving it is negligible.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from varlp._util.arrays import Array, owners
from varlp._util.clock import tick
from varlp._util.limits import check_memory
from varlp.check.base import Recomputation, final_cost
from varlp.check.ending import EndingMeans, least_values, values_under
from varlp.check.levels import LevelSolver, settled
from varlp.check.windows import Options
from varlp.errors import ModelError
from varlp.measures.costs import FAR, Cost
from varlp.measures.payoff import Indicator
from varlp.measures.pricing import Charge, Potentials
from varlp.model import MDP
from varlp.model.graph import Router, least_to_goal
from varlp.model.levels import Multiples
from varlp.problem import Problem
from varlp.results.cell_rules import ENDLESS, CellRules
from varlp.results.certificate import Grid
from varlp.results.policy import HistoryPolicy, Policy
from varlp.results.rules import Tally
from varlp.tolerances import (
    NEGLIGIBLE_MASS,
    REWARD_RELATIVE,
    UNDERFLOW,
    UNKNOWN,
)


def until_goal(mdp: MDP, problem: Problem, grid: Grid, policy: Policy, optimistic: bool) -> Recomputation:
    goal, start = problem.scope.goal_mask(mdp), mdp.start_vector(problem.scope.start)
    dead = ~Router(mdp, np.ones(mdp.n_pairs, bool)).reaching(goal)
    if grid.step is not None:
        return _Budgets(mdp, problem, grid, optimistic, start, goal, dead)
    if problem.follows_total:
        raise ModelError("the certificate follows no total, and the problem needs one")
    return EndingMeans(mdp, start, ~goal & ~dead, dead, 1.0, policy, problem.direction(mdp))


class _Budgets(Recomputation):
    def __init__(
        self, mdp: MDP, problem: Problem, grid: Grid, optimistic: bool, start: Array, goal: Array, dead: Array
    ) -> None:
        self.mdp, self.optimistic, self._grid, self._start, self._goal, self._dead = (
            mdp,
            optimistic,
            grid,
            start,
            goal,
            dead,
        )
        self._live, self._direction, self._hop = ~goal & ~dead, problem.direction(mdp), mdp.step_forms.direct
        self._step, self._tally, self._thin = (
            grid.step or Fraction(1),
            Tally(grid.step, grid.rounding),
            problem.thinnest_tail,
        )
        hop, steps = self._hop, self._tally.steps(self._hop.reward)
        if np.any(
            np.abs(hop.reward - self._tally.value(steps))
            > REWARD_RELATIVE * np.maximum(np.abs(hop.reward), not grid.rounds and 25)
        ):
            if grid.rounding not in ("down", "up"):
                raise ModelError("the model's rewards are not on the certificate's grid")
            self.rounding = (0.0, np.inf) if grid.rounding == "down" else (-np.inf, 0.0)
        source = owners(hop.first_term[hop.first_option])
        moving, within = ~goal[source], self._live[source] & self._live[hop.source]
        self._sign, self._height = -self._direction, np.zeros(mdp.n_states, np.int64)
        for sign in sorted(
            (-self._direction, self._direction), key=lambda each: bool((each * steps[within] < 0).any())
        ):
            if (height := least_to_goal(source[moving], hop.source[moving], sign * steps[moving], goal)) is not None:
                self._sign, self._height = sign, np.where(self._live, height, 0).astype(np.int64)
                break
        rise = self._sign * steps.astype(np.int64) + self._height[hop.source] - self._height[source]
        self._shift = np.where(self._live[source] & ~dead[hop.source], rise, 0)
        self._monotone = self._shift.min() >= 0
        self._period = max(int(np.gcd.reduce(self._shift[self._shift > 0])), 1)
        self._lowest = int(self._height[(start > 0) & ~dead].min(initial=FAR // 4))
        ends = (
            sorted((self._sign * (self._lowest - (self._sign == self._direction)), self._sign * FAR))
            if self._monotone
            else (-FAR, FAR)
        )
        self.levels = Multiples(self._step, *ends)

    @property
    def magnitude(self) -> float:
        return float(self._step) * abs(self._lowest) + 1000 * float(np.abs(self._hop.reward).max())

    def per_use(self, charge: Charge, weight: float) -> Array:
        return weight * charge.by_pair(self.mdp, 0)

    def finishing(self) -> Indicator | None:
        return Indicator.unfinished(self._direction) if self._dead.any() else None

    def cost_of(self, policy: Policy, cost: Cost, never: Cost | None = None) -> float:
        if (
            not isinstance(policy, HistoryPolicy)
            or policy.n_stages
            or policy.tail is None
            or policy.tally != self._tally
        ):
            raise ModelError("the policy does not follow the total as the certificate does")
        self.mdp.pair_index(policy.tail.state, policy.tail.action)
        options, margin = (
            Options(*CellRules.of(self.mdp, policy.tail, self._step, policy.tally), False),
            self._grid.margin,
        )
        while not self._monotone and self._pass(options, cost * 0, never, 0, margin, leaving=True)[0] > NEGLIGIBLE_MASS:
            margin *= 2
        return float(self._pass(options, cost, never, 0, margin)[0]) + cost.constant

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        if not self._monotone and not cost.payoff_with(never).favours(self._direction):
            return -np.inf
        return float(self._pass(Options.of(self._hop), cost, never, 0, self._grid.margin)[0]) + cost.constant

    def sweep(self, cost: Cost, never: Cost | None, span: int) -> Array | None:
        return self._pass(Options.of(self._hop), cost, never, span, 0)[::-1] + cost.constant if self._monotone else None

    def _ends(self, cost: Cost, never: Cost | None, levels: Array) -> tuple[Array, float]:
        """The cost of arriving at each level, and that of a dead end."""
        values = final_cost(cost, never, np.append(self._tally.value(self._sign * levels), -self._direction * np.inf))
        return values[:-1], float(values[-1])

    def _outside(self, options: Options, cost: Cost, never: Cost | None, level: int, side: int) -> tuple[Array, float]:
        """V at a level above (side +1) or below (-1) all that bends, and its slope from there on."""
        mdp, x, ((arriving,), lost) = (
            self.mdp,
            self._tally.value(self._sign * (level + side / 2)),
            self._ends(cost, never, np.array([level])),
        )
        slope, ends = (
            self._sign * float(self._step) * cost.payoff.slope_at(x),
            np.where(self._dead, lost, arriving),
        )
        if arriving == np.inf or (
            not slope and cost.per_use is None and (lost == arriving or (options.minimise and not self._dead.any()))
        ):
            return ends, slope
        by_pair = slope * np.add.reduceat(self._hop.weight * self._shift, self._hop.first_term[:-1]) + (
            0.0 if cost.per_use is None else cost.per_use
        )
        if options.minimise:
            return arriving + least_values(mdp, self._live, 1.0, by_pair, ends - arriving), slope
        outermost = options.end == ENDLESS if side == self._sign else options.begin == -ENDLESS
        return arriving + values_under(
            mdp, self._live, 1.0, options.pair[outermost], options.share[outermost], by_pair, ends - arriving
        ), slope

    def _pass(
        self, options: Options, cost: Cost, never: Cost | None, span: int, margin: int, leaving: bool = False
    ) -> Array:
        """For runs that start at z = 0 to `span`. With `leaving`, the chance of leaving the window instead."""
        mdp, hop, sign, states = self.mdp, self._hop, self._sign, np.flatnonzero(self._start)
        marks = [cell for cell in cost.payoff_with(never).cells(self._step) if abs(cell) < FAR / 2]
        edged = options.begin > -ENDLESS
        edges = np.append([mark + 1 for mark in marks], options.begin[edged]).astype(np.int64)
        bends = (
            sign * edges
            + np.append(np.zeros(len(marks), np.int64), self._height[owners(options.first)[edged]])
            - (sign > 0)
        )
        bottom = self._lowest - span * (sign < 0) if self._monotone else int(bends.min(initial=0)) - margin
        top = int(bends.max(initial=bottom - 1)) if self._monotone else int(bends.max(initial=0)) + margin
        count = top - bottom + 1
        if leaving:
            above = below = np.ones(mdp.n_states) * self._live
            slopes, never = np.zeros(2), None
        else:
            above, slope = self._outside(options, cost, never, top + 1, 1)
            below, other = (above, 0.0) if self._monotone else self._outside(options, cost, never, bottom - 1, -1)
            slopes = np.array([slope, other])
        depths = top - self._height[states, None] - sign * np.arange(span + 1)
        found = above[states, None] - slopes[0] * (depths + 1)
        size = 1 << (min(count, int(self._shift.max()) + 1) if self._monotone else count).bit_length()
        check_memory(8.0 * size * mdp.n_states, f"checking {count:,} budgets", "use a coarser resolution")
        charge, (arriving, lost) = (
            hop.no_charge if cost.per_use is None else cost.per_use,
            self._ends(cost, never, top - np.arange(count)),
        )
        tiny = max(UNDERFLOW, NEGLIGIBLE_MASS**1.4 * self._thin * (cost.largest_coefficient or 1.0))
        solver = LevelSolver(
            hop, self._shift, options, charge, self._live, self._start > 0, count, sign, top - self._height
        )
        table, fresh, goal = (
            np.empty((size, mdp.n_states)),
            np.where(self._dead, lost, UNKNOWN),
            np.flatnonzero(self._goal),
        )
        read = np.flatnonzero(solver.wanted | self._dead)
        fresh_read, solved = fresh[read], np.arange(count)
        if self._monotone:  # runs are only at depths that differ from a start's by a multiple of the period
            solved = solved[np.isin(solved % self._period, depths % self._period)]
        else:
            table[:] = fresh
            table[:count, goal] = arriving[:, None]
        changed, shallowest = True, int(depths.min())
        while changed:
            changed, next_tick = False, 0
            for depth in solved.tolist():
                if depth >= next_tick:
                    tick(f"checking, budget {depth:,}")
                    next_tick = depth + 1 + 10_000 // mdp.n_states
                row = table[depth & (size - 1)]
                if self._monotone:
                    row[read] = fresh_read
                    row[goal] = arriving[depth]
                changed |= solver.lower(table, depth, above, below, slopes, tiny) and not self._monotone
                if depth >= shallowest:
                    state, at = np.nonzero(depths == depth)
                    found[state, at] = row[states[state]]
        return self._start[states] @ settled(found)
