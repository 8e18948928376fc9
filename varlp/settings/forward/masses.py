"""Where the probability is at one stage: in windows of a lattice, or as a list of (state, total)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array, members, owners, ranges
from varlp._util.compiled import Workers
from varlp._util.limits import check_memory
from varlp.errors import ModelError
from varlp.model import MDP
from varlp.model.levels import merge
from varlp.results.cell_rules import ENDLESS, CellRules, RulesByStage
from varlp.results.policy import HistoryPolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules, Tally
from varlp.results.user_policy import FunctionPolicy
from varlp.settings.forward.spreading import lay_out_masses, spread_masses
from varlp.tolerances import POLICY_SUM, PROBABILITY_FLOOR

SLICE_STEPS = 4.0  # microseconds for the interpreter to move one slice
LISTED_WORK = 500  # cells that take as long as one outcome of a listed total
SLICE_WORK = 50  # cells that take as long as starting a slice


@dataclass(frozen=True)
class Recorded:
    """A quantity to report, where the policy acts on another total. `terminal` is its amount by final state."""

    quantity: str | None
    tally: Tally
    terminal: Array


def rules_for(policy: Policy, stage: int, state: Array, total: Array) -> Rules:
    """Rules that cover at least these states and totals."""
    if isinstance(policy, FunctionPolicy):
        cells = np.unique(np.array([state, total * policy.follows_total]), axis=1)
        return policy.rules_for(stage, cells[0].astype(int), cells[1])
    assert isinstance(policy, StationaryPolicy | HistoryPolicy)
    return policy.rules_at(stage) if isinstance(policy, HistoryPolicy) else policy.rules


def rules_on(policy: Policy, stage: int, state: Array, total: Array) -> tuple[Rules, Array, Array]:
    """Those rules, and where the ones for each (state, total) begin and end."""
    rules = rules_for(policy, stage, state, total)
    total = policy.tally.settled(total) if isinstance(policy, HistoryPolicy) else total * policy.follows_total
    return rules, *rules.find(state, total)


class Masses(ABC):
    """`tally` adds up the model's reward, on which the policy acts. That is also reported, unless another is
    `recorded`."""

    def __init__(self, mdp: MDP, policy: Policy, tally: Tally, recorded: Recorded | None) -> None:
        self.mdp, self.policy, self.tally, self.recorded = mdp, policy, tally, recorded
        self.pooled = np.zeros((2, 2, mdp.n_states))

    @abstractmethod
    def advance(self, stage: int, usage: Array, workers: Workers) -> None:
        """Take one step, and add each pair's discounted use to `usage`."""

    @abstractmethod
    def cells(self) -> tuple[Array, Array, Array, Array]:
        """The state, the policy's total, the reported total and the probability, wherever that is positive."""

    @abstractmethod
    def by_state(self) -> Array: ...

    def _check_sum(self, moved: float, stage: int) -> None:
        if abs(moved - 1) > POLICY_SUM:
            raise ModelError(
                f"the policy's probabilities at stage {stage} do not sum to 1 everywhere it can be; correct them"
            )


class ListedMasses(Masses):
    """Each (state, total) that has more than a `negligible` probability."""

    def __init__(
        self, mdp: MDP, policy: Policy, tally: Tally, recorded: Recorded | None, start: Array, negligible: float = 0.0
    ) -> None:
        super().__init__(mdp, policy, tally, recorded)
        self._negligible = negligible
        self._state = np.flatnonzero(start)
        self._total, self._other, self._mass = np.zeros(len(self._state)), np.zeros(len(self._state)), start[start > 0]

    def cells(self) -> tuple[Array, Array, Array, Array]:
        return self._state, self._total, self._total if self.recorded is None else self._other, self._mass

    def by_state(self) -> Array:
        return np.bincount(self._state, self._mass, self.mdp.n_states)

    def advance(self, stage: int, usage: Array, workers: Workers) -> None:
        model, factor = self.mdp.at(stage), self.tally.discount**stage
        rules, begin, end = rules_on(self.policy, stage, self._state, self._total)
        cell, rule = ranges(begin, end)
        pair, flow = model.pair_index(self._state[cell], rules.action[rule]), self._mass[cell] * rules.weight[rule]
        self._check_sum(flow.sum(), stage)
        usage += factor * np.bincount(pair, flow, len(usage))
        table = model.transitions.outcomes()
        check_memory(120.0 * np.diff(table.first)[pair].sum(), "this policy's distribution", "pass a resolution")
        use, outcome = members(table.first, pair)
        reward = factor * table.reward[outcome]
        reward = reward if self.tally.step is None else self.tally.value(self.tally.steps(reward))
        totals, key = merge(self._total[cell[use]] + reward)
        others, which = np.zeros(1), 0
        if self.recorded is not None:
            added = self.recorded.tally.steps(factor * model.outcome_values(self.recorded.quantity)[outcome])
            others, which = merge(self._other[cell[use]] + self.recorded.tally.value(added))  # type: ignore[assignment]
        keys, index = np.unique(
            (table.next_state[outcome] * len(totals) + key) * len(others) + which, return_inverse=True
        )
        mass = np.bincount(index, flow[use] * table.probability[outcome]) + PROBABILITY_FLOOR
        keys, self._mass = keys[mass > self._negligible], mass[mass > self._negligible]
        clock.current().work += LISTED_WORK * len(use)
        self._state, self._other = keys // (len(totals) * len(others)), others[keys % len(others)]
        self._total = totals[keys // len(others) % len(totals)]


class WindowedMasses(Masses):
    """Each end of a row loses up to `negligible` at each step. `limits[stage]` gives the cells outside which a run
    will act on the outermost rules for good; there only its probability and mean are followed, in `pooled`."""

    def __init__(
        self,
        mdp: MDP,
        policy: Policy,
        tally: Tally,
        recorded: Recorded | None,
        start: Array,
        negligible: float,
        limits: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        super().__init__(mdp, policy, tally, recorded)
        assert tally.step is not None
        self._step, self._negligible, self._limits = tally.step, negligible, limits
        self._data, self._spare = np.array(start, float), np.empty(0)
        self._rows = np.column_stack((np.arange(len(start)), np.zeros(len(start), np.int64), start > 0))
        self._second_low = 0  # the recorded total's first cell
        self._tabled = None if isinstance(policy, FunctionPolicy) else RulesByStage(mdp, policy, tally.step)
        self._terms: tuple[MDP, tuple[Array, Array, Array, Array], int, int] | None = None

    def cells(self) -> tuple[Array, Array, Array, Array]:
        begin, low, size = self._rows.T
        row, at = ranges(begin, begin + size)
        row, at = row[self._data[at] > 0], at[self._data[at] > 0]
        total = self.tally.value(low[row] + at - begin[row])
        second, state = np.divmod(row, self.mdp.n_states)
        reported = total if self.recorded is None else self.recorded.tally.value(second + self._second_low)
        return state, total, reported, self._data[at]

    def by_state(self) -> Array:
        used = np.flatnonzero(self._rows[:, 2])
        begin, _, size = self._rows[used].T
        edges = np.column_stack((begin, begin + size)).ravel()  # every other sum is of the space between two rows
        with np.errstate(all="ignore"):  # that space may hold anything
            sums = np.add.reduceat(self._data[: edges[-1]], edges[:-1])[::2] if len(used) else np.zeros(0)
        return np.bincount(used % self.mdp.n_states, sums, self.mdp.n_states) + self.pooled[:, 0].sum(axis=0)

    def _rules(self, stage: int) -> CellRules:
        if self._tabled is not None:
            return self._tabled.at(stage)
        if self.policy.follows_total:
            state, total, *_ = self.cells()
        else:
            state = np.unique(np.flatnonzero(self._rows[:, 2]) % self.mdp.n_states)
            total = np.zeros(len(state))
        rules, model = rules_for(self.policy, stage, state, total), self.mdp.at(stage)
        model.pair_index(rules.state, rules.action)
        found = CellRules.of(model, rules, self._step, self.tally)
        if self.policy.follows_total:
            return found._replace(end=found.begin + 1)
        return found._replace(begin=found.begin - ENDLESS, end=found.begin + ENDLESS)

    def _terms_at(self, stage: int) -> tuple[tuple[Array, Array, Array, Array], int, int]:
        """(first, target row, weight, shift) of the terms, and the least and most cells they add to the second
        total."""
        model, factor = self.mdp.at(stage), self.tally.discount**stage
        if self._terms is None or self._terms[0] is not model or factor != 1:
            if self.recorded is None:
                hop = model.step_forms.direct
                terms = hop.first_term, hop.source, hop.weight, self.tally.steps(hop.reward * factor).astype(np.int64)
                self._terms = model, terms, 0, 0
            else:
                table = model.transitions.outcomes()
                added = self.recorded.tally.steps(factor * model.outcome_values(self.recorded.quantity)).astype(
                    np.int64
                )
                target = (added - added.min()) * model.n_states + table.next_state
                terms = table.first, target, table.probability, self.tally.steps(table.reward * factor).astype(np.int64)
                self._terms = model, terms, int(added.min()), int(added.max())
        return self._terms[1:]

    def advance(self, stage: int, usage: Array, workers: Workers) -> None:
        rules, ((first, target, weight, shift), least, most) = self._rules(stage), self._terms_at(stage)
        floor, ceiling = (-ENDLESS, ENDLESS) if self._limits is None else self._limits[stage + 1]
        count, factor, remedy = (
            len(self._rows) + (most - least) * self.mdp.n_states,
            self.tally.discount**stage,
            "use a coarser resolution",
        )
        check_memory(50.0 * count, "this policy's distribution", remedy)
        out_rows = np.empty((count, 3), np.int64)
        plan = lay_out_masses.for_steps(count + len(target) * min(1.0, len(self._rows) / len(first)))
        cells, slices, work, bad = plan(self._rows, *rules[:4], first, target, shift, floor, ceiling, out_rows)
        if bad >= 0:
            state = int(rules.first.searchsorted(bad, side="right")) - 1
            own = rules_for(self.policy, stage, np.zeros(0), np.zeros(0))
            self.mdp.at(stage).pair_index(own.state[own.state == state], own.action[own.state == state])
        if cells > len(self._spare):
            check_memory(24.0 * cells, "this policy's distribution", remedy)
            self._spare = np.empty(cells + cells // 2)
        moved = (
            0.0 if self._limits is None else self._advance_pooled(rules, first, target, weight, shift, usage, factor)
        )
        moved += sum(
            workers.run(
                spread_masses,
                SLICE_STEPS * slices + (work + cells) / 200,
                work,
                self._data,
                self._rows,
                *rules,
                first,
                target,
                weight,
                shift,
                floor,
                ceiling,
                self._spare,
                out_rows,
                self.pooled,
                usage,
                float(factor),
                self._negligible,
            )
        )
        self._check_sum(moved, stage)
        clock.current().work += work + cells + SLICE_WORK * (slices + count)
        self._data, self._spare, self._rows = self._spare, self._data, out_rows
        if self.recorded is not None:
            used = np.flatnonzero(out_rows[:, 2]) // self.mdp.n_states
            self._rows = out_rows[used[0] * self.mdp.n_states : (used[-1] + 1) * self.mdp.n_states]
            self._second_low += least + int(used[0])

    def _advance_pooled(
        self, rules: CellRules, first: Array, target: Array, weight: Array, shift: Array, usage: Array, factor: float
    ) -> float:
        moved, span = 0.0, slice(rules.first[0], rules.first[-1])
        for side, outermost in enumerate((rules.begin[span] == -ENDLESS, rules.end[span] == ENDLESS)):
            mass, moment = self.pooled[side]
            if not mass.any():
                continue
            state = owners(rules.first - rules.first[0])
            used = outermost & (mass[state] > 0)
            state, pair, share = state[used], rules.pair[span][used], rules.weight[span][used]
            np.add.at(usage, pair, factor * share * mass[state])
            moved += share @ mass[state]
            rule, term = members(first, pair)
            scale, source = share[rule] * weight[term], state[rule]
            amounts = (mass[source], moment[source] + mass[source] * shift[term])
            self.pooled[side] = [np.bincount(target[term], scale * each, len(mass)) for each in amounts]
        return moved
