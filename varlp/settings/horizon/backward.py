"""Backward induction over (state, cell): in trimmed windows on a lattice, or over a list of totals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from varlp._util import clock
from varlp._util.arrays import Array, changes, owners
from varlp._util.compiled import Workers
from varlp._util.limits import check_memory
from varlp.measures.costs import Cost
from varlp.model import MDP
from varlp.model.post_decision import Hop
from varlp.settings.horizon.axis import Lattice, Listed
from varlp.settings.horizon.backup import BLOCK, back_up, lay_out_values
from varlp.tolerances import PROBABILITY_FLOOR, SAME_VALUE

TERM_STEPS = 8.0  # microseconds for the interpreter to do one term of one block
TERM_WORK = 40  # cells that take as long as starting a term
LISTED_ENTRIES = 2_000_000  # of a table of action values
ERRORS_PER_STAGE = 6  # in tolerances: two hops, each trimmed to within two and skipping within one


@dataclass(frozen=True)
class Switches:
    """From `units` up, in `state` at `stage`, take `pair`. Sorted by stage, state and units."""

    stage: Array
    state: Array
    units: Array
    pair: Array


def terminal_values(cost: Cost, never: Cost | None, totals: Array) -> Array:
    values = cost.payoff(totals)
    return values if never is None else np.where(never.payoff(totals) > 0, np.inf, values)


class WindowedPass:
    """The value function of one cost, for runs that start in the cells 0 to `span`.

    `split` allows the post-decision form where it rounds twice. That errs the same way as the rounding does, so it is
    sound for a cost that is monotone in the rounding's direction.
    """

    def __init__(self, axis: Lattice, cost: Cost, never: Cost | None, span: int, tolerance: float, split: bool) -> None:
        self._axis, self._stages, self._cost, self._tolerance = axis, axis.stages, cost, float(tolerance)
        self._span, self._split, self.work = span, split, 0.0
        self._left, self._right = (slope * float(axis.step) for slope in cost.payoff.end_slopes)
        payoff = cost.payoff_with(never)
        self._monotone = payoff.is_monotone
        self._shifts: dict[Hop, Array] = {}
        self._reach = self._reach_by_hop()
        least, most = self._reach.pop()
        marks = payoff.cells(axis.step) or [least]
        low, high = (min(max(end, least), most) for end in (min(marks), max(marks) + 1))
        check_memory(
            60.0 * (high - low), f"the {high - low:,} totals between the thresholds", "use a coarser resolution"
        )
        self._data, self._spare = terminal_values(cost, never, axis.value(np.arange(low, high + 1))), np.empty(0)
        self._rows = np.array([[0, low, high - low + 1]])

    def _hops(self, stage: int) -> tuple[Hop, ...]:
        return self._stages.mdp.at(stage).step_forms.hops(self._split)

    def _reach_by_hop(self) -> list[tuple[int, int]]:
        """The cells that runs can be in before each hop, before stage T, and at the end."""
        axis = self._axis
        if all(len(model.step_forms.hops(self._split)) == 1 for model in self._stages.models):
            return list(zip(axis.least.astype(int).tolist(), (axis.most + self._span).astype(int).tolist()))
        reach = [(0, self._span)]
        for stage in range(axis.count):
            before, hops = reach[-1], self._hops(stage)
            if len(hops) == 2:
                low, high = axis.added(stage, hops[0].reward_range)
                reach.append((before[0] + int(low), before[1] + int(high)))
            twice = len(hops) == 2 and axis.tally.rounds
            low, high = axis.least[stage + 1] - axis.least[stage], axis.most[stage + 1] - axis.most[stage]
            reach.append((before[0] + int(low) - twice, before[1] + int(high) + twice))
        return [*reach, (reach[-1][0] + int(axis.final.min()), reach[-1][1] + int(axis.final.max()))]

    def run(self, orders: Sequence[Array], tie: float | None) -> Switches | None:
        """With `tie`, also choose: the best mean among the actions within that of the best."""
        axis, stages, per_use, found = self._axis, self._stages, self._cost.per_use, []
        each = np.arange(stages.mdp.n_states + 1)
        ending = Hop(each, each, np.zeros(len(each) - 1, np.int64), np.ones(len(each) - 1), axis.final)
        with Workers() as self._workers:
            charge = None if per_use is None else per_use[stages.final] * stages.discount**axis.count
            self._hop(ending, axis.final.astype(np.int64), ending.options, charge, -1.0, 1)
            for stage in range(axis.count - 1, -1, -1):
                clock.tick(f"backward induction, stage {stage}")
                choose, *draw = self._hops(stage)
                for hop in draw:
                    self._hop(hop, self._shift(stage, hop), hop.options, None, -1.0, stage + 1)
                charge = None if per_use is None else per_use[stages.block(stage)] * stages.discount**stage
                order, chosen = orders[min(stage, len(orders) - 1)], -1.0 if tie is None else float(tie)
                found.append(self._hop(choose, self._shift(stage, choose), order, charge, chosen, stage + 1))
        clock.current().work += self.work
        if tie is None:
            return None
        stage_of = np.repeat(np.arange(axis.count)[::-1], [len(piece) // 3 for piece in found])
        state, cell, pair = np.concatenate(found).reshape(-1, 3).T
        order = np.argsort(stage_of * stages.mdp.n_states + state, kind="stable")
        return Switches(stage_of[order], state[order], cell[order].astype(float), pair[order])

    def _shift(self, stage: int, hop: Hop) -> Array:
        if self._stages.discount != 1 or hop not in self._shifts:
            self._shifts[hop] = self._axis.added(stage, hop.reward).astype(np.int64)
        return self._shifts[hop]

    def _hop(self, hop: Hop, shift: Array, order: Array, charge: Array | None, tie: float, to_go: int) -> Array:
        terms, rows = len(shift), np.empty((len(hop.first_option) - 1, 3), np.int64)
        plan = lay_out_values.for_steps(terms, terms * TERM_STEPS * to_go)
        straight = self._left == self._right
        cells, work = plan(
            self._rows, hop.first_option, hop.first_term, hop.source, shift, straight, *self._reach.pop(), rows
        )
        if cells > len(self._spare):
            check_memory(24.0 * cells, f"backward induction on {cells:,} augmented states", "use a coarser resolution")
            self._spare = np.empty(cells + cells // 4)
        found = self._workers.run(
            back_up, TERM_STEPS * (terms + work / BLOCK), work, self._data, self._rows, self._left, self._right,
            hop.first_option, order, hop.no_charge if charge is None else charge, hop.first_term, hop.source,
            hop.weight, shift, self._spare, rows, self._tolerance, tie, self._monotone,
        )  # fmt: skip
        self._data, self._spare, self._rows = self._spare, self._data, rows
        self.work += sum(int(part[0]) for part in found) + TERM_WORK * terms
        return np.concatenate([part[1:] for part in found])

    def values(self, states: Array | int, cells: Array | int) -> Array:
        """At stage 0, once it has run."""
        begin, low, size = self._rows[states].T
        inside = np.clip(cells - low, 0, size - 1)
        beyond = cells - low - inside
        return self._data[begin + inside] + beyond * np.where(beyond < 0, self._left, self._right)


def listed_pass(
    axis: Listed, cost: Cost, never: Cost | None, orders: Sequence[Array], tie: float
) -> tuple[Array, Switches]:
    """The least cost from each state, and a policy."""
    stages, count, found = axis.stages, axis.count, []
    cells = np.arange(len(axis.totals[count]))
    values = terminal_values(cost, never, axis.totals[-1])[axis.move(count, cells, axis.final[:, None])]
    if cost.per_use is not None:
        values += cost.per_use[stages.final, None] * stages.discount**count
    for stage in range(count - 1, -1, -1):
        model, width = stages.mdp.at(stage), len(axis.totals[stage])
        charge = 0.0 if cost.per_use is None else cost.per_use[stages.block(stage), None] * stages.discount**stage
        pieces = np.array_split(np.arange(width), min(width, 1 + width * model.n_pairs // LISTED_ENTRIES))
        solved = [
            _least(model, _action_values(axis, stage, values, piece) + charge, orders[stage], tie) for piece in pieces
        ]
        values, chosen = (np.hstack(part) for part in zip(*solved))
        values += PROBABILITY_FLOOR * np.sign(values)
        state, cell = np.divmod(np.flatnonzero(changes(chosen.ravel())), width)
        found.append((np.full(len(state), stage), state, axis.totals[stage][cell], chosen[state, cell]))
        clock.current().work += width * len(model.step_forms.direct.source)
    return values[:, 0], Switches(*map(np.concatenate, zip(*found[::-1])))


def _action_values(axis: Listed, stage: int, following: Array, cells: Array) -> Array:
    clock.tick(f"backward induction, stage {stage}")
    model = axis.stages.mdp.at(stage)
    hop, levels = model.step_forms.direct, model.reward_levels[0]
    keys, key = np.unique(hop.source * len(levels) + np.searchsorted(levels, hop.reward), return_inverse=True)
    landing = axis.move(stage, cells, axis.added(stage, levels)[:, None])
    reached = following[keys[:, None] // len(levels), landing[keys % len(levels)]]
    return sparse.csr_array((hop.weight, key, hop.first_term), shape=(model.n_pairs, len(keys))) @ reached


def _least(model: MDP, by_pair: Array, order: Array, tie: float) -> tuple[Array, Array]:
    """By state and cell, the least value and the first pair in `order` that ties with it."""
    begins = model.first_pair[:-1]
    least = np.minimum.reduceat(by_pair, begins)
    tied = by_pair[order] <= (least + tie + SAME_VALUE * np.abs(least))[owners(model.first_pair)]
    return least, order[np.minimum.reduceat(np.where(tied, np.arange(len(order))[:, None], len(order)), begins)]
