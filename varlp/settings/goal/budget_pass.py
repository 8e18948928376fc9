"""One pass over the budgets: its window, the values outside it, and the policy that it finds."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array, changes
from varlp._util.limits import check_memory
from varlp.errors import LimitError, ModelError
from varlp.measures.costs import FAR, Cost
from varlp.measures.payoff import Payoff
from varlp.results.rules import Rules, Tally
from varlp.settings.goal.budget_sweep import Layout, sweep_budgets
from varlp.settings.goal.trip import Trip
from varlp.settings.horizon.backward import terminal_values
from varlp.tolerances import NEGLIGIBLE_MASS, NO_WAY, SOLVER_SLACK, UNDERFLOW, UNKNOWN

CHUNK_WORK = 1_000_000  # terms between two looks at the clock
TERM_WORK = 6  # cells of a vectorised pass that take as long as one term here
BUDGET_WORK = 10_000  # and as starting one budget, which the check does from Python
MOST_WORK = 1e12


class Window:
    """The levels `bottom` to `top` in which a cost can bend. Thresholds that are far away are never reached."""

    def __init__(
        self, layout: Layout, tally: Tally, start: Array, payoff: Payoff, span: int = 0, margin: int = 0
    ) -> None:
        self.layout, self.tally = layout, tally
        marks = [cell for cell in payoff.cells(tally.step or Fraction(1)) if abs(cell) < FAR / 2]
        levels = [layout.sign * (mark + side) for mark in marks for side in (0, 1)]
        starts = layout.height[start > 0]
        self.first = int(starts.min())
        self.bottom = self.first - (span if layout.sign < 0 else 0)
        self.top = max([self.bottom, *levels]) - 1
        if not layout.monotone:
            self.bottom, self.top = min([0, *levels]) - margin, max([0, *levels]) + margin

    def totals(self, levels: Array) -> Array:
        return self.tally.value(self.layout.sign * levels)

    def slope(self, cost: Cost, level: int) -> float:
        """Of the cost of X, for each level, outside the window."""
        x = float(
            self.totals(np.array(level + (0.5 if level > self.top else -0.5)))
        )  # a threshold may lie on the level
        return cost.payoff.slope_at(x) * self.layout.sign * float(self.tally.step or 1)


class BudgetPass:
    def __init__(self, trip: Trip, window: Window, cost: Cost, never: Cost | None, direction: int, thin: float) -> None:
        self._trip, self._window, self._layout = trip, window, window.layout
        self._cost, self._never, self._direction = cost, never, direction
        layout = window.layout
        if not layout.monotone and not cost.payoff_with(never).favours(direction):
            raise ModelError(
                "this model's cycles have totals of both signs, and then every tail in the problem must favour the "
                "same direction; leave out the constraint that pulls the other way, or give a horizon"
            )
        self._charge = np.zeros(len(layout.pairs)) if cost.per_use is None else cost.per_use[layout.pairs]
        leaving = layout.for_sweeps[0]
        self._charge_until_left = np.divide(self._charge, leaving, out=np.full(len(leaving), np.inf), where=leaving > 0)
        self._lost = float(terminal_values(cost, never, np.array([-direction * np.inf]))[0])
        sides = [self._outside(level) for level in (window.top + 1, window.bottom - 1)[: 2 - layout.monotone]]
        self._outer_pairs, values, slopes = zip(*sides)
        self._values, self._slopes = np.array(values), np.array(slopes)
        bounded = cost.per_use is None and never is None and not cost.payoff.ramps
        size = sum(abs(each.weight) for each in cost.payoff.indicators)
        size += sum(ramp.height(1.0) for ramp in cost.payoff.ramps)
        self._unknown, self._tiny = (
            2.0 * size + 1 if bounded else UNKNOWN,
            max(UNDERFLOW, NEGLIGIBLE_MASS * SOLVER_SLACK * thin * size),
        )
        self._switches: list[tuple[Array, Array, Array]] = []
        self._changing, self.work = np.zeros(0, np.int64), 0.0

    def _outside(self, level: int) -> tuple[Array, Array, float]:
        """From a level outside the window on: each live state's best pair and value, and the slope."""
        trip, layout, slope = self._trip, self._layout, self._window.slope(self._cost, level)
        arriving = float(terminal_values(self._cost, self._never, self._window.totals(np.array([level])))[0])
        pairs, lost = layout.pairs[layout.first_pair[:-1]], self._lost if trip.dead.any() else arriving
        values = np.full(len(pairs), arriving)
        if arriving < np.inf and (slope or lost != arriving or self._cost.per_use is not None):
            cost = np.zeros(trip.mdp.n_pairs)
            cost[layout.pairs] = self._charge + slope * np.add.reduceat(
                layout.weight * layout.shift, layout.first_term[:-1]
            )
            if cost.any() or lost < np.inf:
                choice, by_state = trip.runs.solve(cost, np.where(trip.dead, lost - arriving, 0.0))
            else:  # only sure arrival is asked for, which the first pairs give where any do
                choice, by_state = (
                    trip.ranked(self._direction)[0][trip.mdp.first_pair[:-1]],
                    np.where(trip.sure, 0, np.inf),
                )
            pairs, values = np.where(np.isinf(by_state), -1, choice)[layout.states], values + by_state[layout.states]
            pairs = np.where(pairs < 0, layout.pairs[layout.first_pair[:-1]], pairs)
        return pairs, np.append(values, [arriving, lost]), slope

    def _sweep(self, table: Array, choice: Array, begin: int, window: int) -> int:
        layout, work = self._layout, len(choice) * (len(self._layout.target) + 1)
        clock.tick(f"budget {begin + len(choice):,}")
        budgets = np.arange(begin - 1, begin + len(choice))
        ending = terminal_values(self._cost, self._never, self._window.totals(self._window.top - budgets))
        as_before = self._repeats(budgets[1:], ending[1:] != ending[:-1])
        changed = sweep_budgets.for_steps(3.0 * work * (1 + 30 * layout.has_cycles))(
            table, choice, begin, ending[1:], as_before, self._slopes, window, self._charge_until_left,
            self._unknown, self._tiny, *layout.for_sweeps[1],
        )  # fmt: skip
        effort = TERM_WORK * work + BUDGET_WORK * len(choice) * layout.monotone
        self.work += effort
        clock.current().work += effort
        if changed < 0 or self.work > MOST_WORK:
            raise LimitError(
                f"the values do not settle within {begin + len(choice):,} budgets: "
                "runs circle too long before they end, "
                "or the optimum is unbounded; use a coarser resolution, or give a horizon or a discount"
            )
        return changed

    def _repeats(self, budgets: Array, ending_changes: Array) -> Array:
        """V(b) depends on the costs of arriving at b, b - period, ... So it equals V(b - 1) until one of those differs
        from the cost just below it."""
        if not self._layout.monotone or self._slopes[0]:
            return np.zeros(len(budgets), bool)
        residues = budgets % self._layout.period
        self._changing = np.union1d(self._changing, residues[ending_changes])
        return ~np.isin(residues, self._changing) & (budgets > budgets[0])

    def _table(self, rows: int) -> Array:
        size, width = 1 << max(rows - 1, 0).bit_length(), len(self._layout.states) + 2
        check_memory(
            12.0 * size * width, f"a table of {rows:,} budgets and {width:,} states", "use a coarser resolution"
        )
        table = np.empty((size + 2, width))
        table[size:] = self._values
        return table

    def _record(self, choice: Array, begin: int, held: Array) -> Array:
        pairs = self._layout.pairs
        first = np.flatnonzero(pairs[choice[0]] != held)
        budget, state = np.divmod(np.flatnonzero(choice[1:] != choice[:-1]), max(len(held), 1))
        budget, state = np.append(0 * first, budget + 1), np.append(first, state)
        self._switches.append((state, begin + budget, pairs[choice[budget, state]]))
        return pairs[choice[-1]]

    def run(self, start: Array, span: int, met: Callable[[float], object] | None) -> Array:
        """The least cost from the start, for runs that begin in the cells 0 to `span`."""
        layout, window, states = self._layout, self._window, np.flatnonzero(start)
        at, cells = layout.position[states], np.arange(span + 1)
        budgets = (window.top - layout.height[states, None] - layout.sign * cells).astype(np.int64)
        count, n, chunk = window.top - window.bottom + 1, len(layout.states), 1 + CHUNK_WORK // (len(layout.target) + 1)
        if not layout.monotone:
            return start[states] @ self._settle(count)[budgets, at[:, None]]
        table, held, begin = (
            self._table(min(count, max(int(layout.shift.max(initial=0)) + 1, min(256, chunk)))),
            self._outer_pairs[0],
            0,
        )
        ring = len(table) - 2
        found = self._values[0, at, None] - self._slopes[0] * (budgets + 1)
        rising = cells[:: -layout.sign]  # the cells in the order in which they are solved
        needed = budgets.max(axis=0)[rising]
        while begin < count:
            length = min(count - begin, chunk, ring, 16 + begin)
            choice = np.empty((length, n), np.uint32)
            self._sweep(table, choice, begin, 0)
            state, cell = np.nonzero((budgets >= begin) & (budgets < begin + length))
            found[state, cell] = table[budgets[state, cell] % ring, at[state]]
            held, begin = self._record(choice, begin, held), begin + length
            known = rising[: np.searchsorted(needed, begin)]
            if (
                met is not None
                and len(known)
                and met(start[states] @ found[:, known[0]]) != met(start[states] @ found[:, known[-1]])
            ):
                found[:, rising[len(known) :]] = found[:, known[-1:]]
                break
        return start[states] @ found

    def _settle(self, count: int) -> Array:
        table, layout = self._table(count), self._layout
        table[:-2] = self._unknown
        choice = np.tile(layout.first_pair[:-1].astype(np.uint32), (count, 1))
        while self._sweep(table, choice, 0, count):
            pass
        held = self._record(choice, 0, self._outer_pairs[0])
        below = np.flatnonzero(held != self._outer_pairs[1])
        self._switches.append((below, np.full(len(below), count), self._outer_pairs[1][below]))
        return np.where(table > NO_WAY, np.inf, table)

    def rules(self, cell: int) -> Rules:
        """For runs that begin in a cell, by their own accumulated reward."""
        layout, mdp, window = self._layout, self._trip.mdp, self._window
        pairs = mdp.first_pair[:-1].copy()
        pairs[layout.states] = self._outer_pairs[0]
        decided = (np.arange(mdp.n_states), np.full(mdp.n_states, -np.inf), pairs)
        switches = [(layout.states[state], budget, pair) for state, budget, pair in self._switches]
        state, budget, pair = map(np.concatenate, zip(decided, *switches))
        level = window.top - budget - layout.sign * cell
        reachable = np.isinf(budget) | (level >= window.first) | (not layout.monotone)
        state, level, pair = state[reachable], level[reachable], pair[reachable]
        # A switch holds from its level down. In the accumulated reward that is upwards if σ = -1.
        order = np.lexsort((layout.sign * level, state))
        state, pair, opens = state[order], pair[order], changes(state[order])
        edge = layout.sign * (level[order] - layout.height[state])
        lower = edge if layout.sign < 0 else np.roll(edge, 1) + 1
        return Rules.from_edges(state, mdp.pair_action[pair], window.tally.value(np.where(opens, 0.0, lower)), opens)
