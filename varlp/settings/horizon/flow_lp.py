"""The LP on augmented states.

    flow[t, s, c]:  sum_a x(t, s, c, a) - inflow from stage t - 1 = start(s) if t = 0, else 0        dual: value

c is the accumulated reward. Once every policy ends below all thresholds it is "low", and once above, "high". These
nodes stay in the LP, because constraints keep counting there. The columns of the last stage carry the cost of X.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, distinct_keys, members, offsets
from varlp._util.clock import tick
from varlp._util.types import UserInput
from varlp.lp.program import Basis, Block
from varlp.measures.costs import Cost
from varlp.measures.payoff import Payoff
from varlp.model import MDP
from varlp.model.mdp import labels_at
from varlp.results.policy import HistoryPolicy, Policy
from varlp.results.rules import Rules
from varlp.settings.horizon.axis import Axis
from varlp.settings.horizon.timeline import Timeline
from varlp.settings.occupancy import Occupancy
from varlp.tolerances import NEGLIGIBLE_FLOW

LOW, HIGH = -(2**62), 2**62


def flow_entries(axis: Axis, payoff: Payoff) -> float:
    """An upper estimate of the LP's non-zeros."""
    mdp, widths = axis.stages.mdp, axis.widths(payoff)
    sizes = [model.transitions.size + model.n_pairs for model in mdp.stages[: axis.count] or [mdp]]
    return float((widths[:-1] * np.array(sizes, float)).sum() + widths[-1] * mdp.n_states)


@dataclass
class _Stage:
    state: Array  # by node
    cell: Array
    node: Array  # by column
    pair: Array
    inflow: tuple[Array, ...]  # (node, column of the stage before, probability)


class FiniteOccupancy(Occupancy):
    def __init__(self, timeline: Timeline, payoff: Payoff, never: Cost | None, compact: bool) -> None:
        self._timeline, self._axis = timeline, timeline.axis
        self._lost, self._won = self._axis.cuts(payoff if never is None else payoff + never.payoff)
        self._stages = stages = self._expand()
        if never is not None:
            self._drop_unsafe(never)
        rows, self._columns = offsets([len(s.state) for s in stages]), offsets([len(s.pair) for s in stages])
        self.rhs = np.append(self._axis.start[stages[0].state], np.zeros(rows[-1] - rows[1]))
        self.row_blocks = (Block("flow", int(rows[-1]), lambda: self._labels(False), "value"),)
        self.column_blocks = (Block("x", int(self._columns[-1]), lambda: self._labels(True)),)
        entries = [
            (chance, self._columns[t - 1] + column, rows[t] + node)
            for t, (node, column, chance) in enumerate((stage.inflow for stage in stages[1:]), 1)
        ]
        chance, column, row = map(np.concatenate, zip(*entries))
        inflow = sparse.csr_array((chance, (column, row)), shape=(self._columns[-1], rows[-1]))
        leaves = np.concatenate([begin + stage.node for begin, stage in zip(rows, stages)])
        self._assemble((leaves, np.arange(len(leaves))), inflow, compact)

    def _model(self, t: int) -> MDP:
        return self._axis.stages.mdp.at(t) if t < self._axis.count else self._axis.stages.end

    def _expand(self) -> list[_Stage]:
        axis, stages = self._axis, []
        state = np.flatnonzero(axis.start)
        cell, inflow = self._collapsed(0, state, np.zeros(len(state), np.int64)), (state[:0],) * 3
        for t in range(axis.count + 1):
            tick(f"building the LP, stage {t}")
            model = self._model(t)
            hop, (node, pair) = model.step_forms.direct, members(model.first_pair, state)
            stages.append(_Stage(state, cell, node, pair, inflow))
            column, term = members(hop.first_term, pair)
            target, landing = hop.source[term], cell[node[column]]
            if (open_ := (landing != LOW) & (landing != HIGH)).any():
                added = (axis.added(t, hop.reward) if t < axis.count else axis.final)[term[open_]]
                landing[open_] = self._collapsed(t + 1, target[open_], axis.move(t, landing[open_], added))
            cells, index = np.unique(landing, return_inverse=True)
            keys, row = distinct_keys(target * len(cells) + index, model.n_states * len(cells))
            state, cell, inflow = keys // len(cells), cells[keys % len(cells)], (row, column, hop.weight[term])
        self._final = self._accumulated(len(stages), cell)[row]  # the last stage has one outcome for each column
        return stages

    def _collapsed(self, t: int, state: Array, cell: Array) -> Array:
        if self._lost == np.inf:
            return np.full(len(cell), LOW)
        units, (worst, best) = self._axis.units(t, cell), self._axis.to_come
        return np.where(
            units < self._lost - best[t, state], LOW, np.where(units > self._won - worst[t, state], HIGH, cell)
        )

    def _accumulated(self, t: int, cell: Array) -> Array:
        open_ = (cell != LOW) & (cell != HIGH)
        return np.where(
            open_, self._axis.value(self._axis.units(t, cell * open_)), np.where(cell == LOW, -np.inf, np.inf)
        )

    def _drop_unsafe(self, never: Cost) -> None:
        """Remove each column that can lead to the event, and each node left without columns."""
        safe = never.payoff(self._final) == 0
        self._final = self._final[safe]
        for t in range(len(self._stages) - 1, -1, -1):
            stage = self._stages[t]
            alive = np.bincount(stage.node[safe], minlength=len(stage.state)) > 0
            stage.node, stage.pair = (np.cumsum(alive) - 1)[stage.node[safe]], stage.pair[safe]
            stage.state, stage.cell = stage.state[alive], stage.cell[alive]
            if t:
                node, column, chance = stage.inflow
                safe = np.bincount(column[~alive[node]], minlength=len(self._stages[t - 1].pair)) == 0
                kept = safe[column]
                stage.inflow = (np.cumsum(alive) - 1)[node[kept]], (np.cumsum(safe) - 1)[column[kept]], chance[kept]

    def _labels(self, of_columns: bool) -> dict[str, list[UserInput]]:
        labels: dict[str, list[UserInput]] = {"stage": [], "state": [], "accumulated": []}
        for t, stage in enumerate(self._stages):
            model = self._model(t)
            nodes = stage.node if of_columns else np.arange(len(stage.state))
            labels["stage"] += [t] * len(nodes)
            labels["state"] += labels_at(model.states, stage.state[nodes])
            names = {-np.inf: "low" if self._lost < np.inf else "any", np.inf: "high"}
            labels["accumulated"] += [
                names.get(total, total) for total in self._accumulated(t, stage.cell)[nodes].tolist()
            ]
            if of_columns:
                labels.setdefault("action", []).extend(labels_at(model.actions, model.pair_action[stage.pair]))
        return labels

    def prices(self, payoff: Payoff) -> bool:
        lost, won = self._axis.cuts(payoff)
        return not payoff or (self._lost <= lost and won <= self._won and self._lost < np.inf)

    def _coefficients(self, cost: Cost) -> Array:
        result, time = np.append(np.zeros(self._columns[-2]), cost.payoff(self._final)), self._axis.stages
        for t, stage in enumerate(self._stages if cost.per_use is not None else ()):
            block = cost.per_use[time.block(t) if t < self._axis.count else time.final]  # type: ignore[index]
            result[self._columns[t] : self._columns[t + 1]] += time.discount**t * block[stage.pair]
        return result

    def _policy(self, x: Array, indifferent: bool) -> Policy:
        axis, rules = self._axis, []
        for t, stage in enumerate(self._stages[:-1]):
            flow, decided = x[self._columns[t] : self._columns[t + 1]], (stage.cell == LOW) | (stage.cell == HIGH)
            flow = np.where((flow > NEGLIGIBLE_FLOW) & ~(decided & indifferent)[stage.node], flow, 0.0)
            # A node without flow takes the best-mean action among those that the LP has for it.
            rank = np.argsort(self._timeline.order(t))[stage.pair]
            best = rank == np.minimum.reduceat(rank, offsets(np.bincount(stage.node))[:-1])[stage.node]
            flow[best & (np.bincount(stage.node, flow) == 0)[stage.node]] = 1.0
            lower = self._accumulated(t, stage.cell)
            if (won := stage.cell == HIGH).any():
                lower[won] = axis.value(axis.first_above(t, self._won - axis.to_come[0][t, stage.state[won]]))
            node, action = stage.node[flow > 0], self._model(t).pair_action[stage.pair[flow > 0]]
            fallback = self._timeline.best_mean_rules(t).action
            rules.append(Rules.from_flows(stage.state[node], lower[node], action, flow[flow > 0], fallback))
        return self._timeline.policy(rules)

    def _basis(self, policy: Policy) -> Basis:
        assert isinstance(policy, HistoryPolicy)
        basic = []
        for t, stage in enumerate(self._stages[:-1]):
            rules, totals = policy.rules_at(t), self._accumulated(t, stage.cell)
            open_ = np.isfinite(totals)
            totals[open_] = policy.tally.settled(totals[open_])
            rule = rules.find(stage.state, totals)[0]
            basic.append(self._model(t).pair_action[stage.pair] == rules.action[rule][stage.node])
        rows = np.zeros(self.row_blocks[0].size, bool)
        return Basis(np.concatenate([*basic, np.ones(len(self._final), bool)]), rows)
