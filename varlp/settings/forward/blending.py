"""One randomised policy in place of a mixture: where the components differ, act in proportion to their flows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from varlp._util.arrays import Array, changes, ranges
from varlp.results.certificate import Grid
from varlp.results.policy import HistoryPolicy, Policy
from varlp.results.rules import Rules
from varlp.settings.forward.masses import Masses
from varlp.tolerances import SMALLEST_RATE

MOST_CELLS = 3_000_000  # in which the components differ; beyond, one look-up table would dwarf theirs
MOST_ROUNDED_CELLS = 200_000


def most_cells(grid: Grid) -> int:
    return MOST_ROUNDED_CELLS if grid.rounds else MOST_CELLS


class Blender:
    """The rules of one stage, or of all time where there are no stages."""

    def __init__(self, components: Sequence[tuple[float, Policy]], stage: int) -> None:
        policies = [policy for _, policy in components if isinstance(policy, HistoryPolicy)]
        self._weights, self._tally = [weight for weight, _ in components], policies[0].tally
        self._own = [policy.rules_at(stage) for policy in policies]
        joined = Rules.joined(self._own)
        joined = joined[np.lexsort((joined.lower, joined.state))]
        self._ranges = joined[changes(joined.state, joined.lower)]  # between the edges of all components
        self._agreed = np.ones(len(self._ranges.state), bool)
        for rules in self._own:
            begin, end = rules.find(self._ranges.state, self._ranges.lower)
            self._agreed &= (end - begin == 1) & (rules.action[begin] == self._ranges.action)
        self._flows: list[tuple[Array, ...]] = []
        self.cells = 0

    def add(self, all_masses: Iterable[Masses | None], live: Array | bool = True) -> None:
        """Count the components' flows at one step."""
        if self._agreed.all():
            return
        disputed = np.bincount(self._ranges.state[~self._agreed], minlength=self._ranges.state[-1] + 1) > 0
        disputed &= live
        for weight, rules, masses in zip(self._weights, self._own, all_masses):
            if masses is None:  # all of its runs have ended
                continue
            state, total, _, mass = masses.cells()
            state, total, mass = (each[disputed[state]] for each in (state, total, mass))
            differs = ~self._agreed[self._ranges.find(state, self._tally.settled(total))[0]]
            state, total, mass = state[differs], total[differs], mass[differs]
            cell, rule = ranges(*rules.find(state, self._tally.settled(total)))
            self._flows.append((state[cell], total[cell], rules.action[rule], weight * mass[cell] * rules.weight[rule]))
            self.cells += len(cell)

    def rules(self) -> Rules:
        """A disputed range keeps some component's action up to its first cell with flow."""
        edges = self._ranges
        sure = (edges.state, edges.lower, edges.action, np.where(self._agreed, 1.0, np.finfo(float).tiny))
        state, lower, action, flow = (np.concatenate(column) for column in zip(sure, *self._flows))
        if self._tally.step is None:  # each pass merged its own totals, so make them the same floats
            order = np.lexsort((lower, state))
            fresh = changes(state[order]) | np.append(True, lower[order][1:] > lower[order][:-1] + self._tally.slack)
            lower[order] = lower[order][fresh][np.cumsum(fresh) - 1]
        rules = Rules.from_flows(state, lower, action, flow, edges.action[changes(edges.state)])
        return rules[rules.weight > SMALLEST_RATE]
