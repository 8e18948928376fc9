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
    """In how many cells the components may differ, for a mixture still to be blended."""
    return MOST_ROUNDED_CELLS if grid.rounds else MOST_CELLS


class Blender:
    """The rules of one stage, or of all time where there are no stages.

    The edges of all the components' rules cut each state's totals into *ranges*. A range is *agreed* if every
    component surely takes the same action in it. Only the flows in the other, *disputed*, ranges are counted.
    """

    def __init__(self, components: Sequence[tuple[float, Policy]], stage: int) -> None:
        policies = [policy for _, policy in components if isinstance(policy, HistoryPolicy)]
        self._weights = [weight for weight, _ in components]
        self._tally = policies[0].tally
        self._rules = [policy.rules_at(stage) for policy in policies]
        joined = Rules.joined(self._rules)
        joined = joined[np.lexsort((joined.lower, joined.state))]
        self._ranges = joined[changes(joined.state, joined.lower)]
        self._agreed = np.ones(len(self._ranges.state), bool)
        for rules in self._rules:
            begin, end = rules.find(self._ranges.state, self._ranges.lower)
            self._agreed &= (end - begin == 1) & (rules.action[begin] == self._ranges.action)
        self._flows: list[tuple[Array, ...]] = []  # columns of state, total, action and flow
        self.cells = 0

    def add(self, all_masses: Iterable[Masses | None], live: Array | bool = True) -> None:
        """Count the components' flows at one step."""
        if self._agreed.all():
            return
        has_dispute = np.bincount(self._ranges.state[~self._agreed], minlength=self._ranges.state[-1] + 1) > 0
        has_dispute &= live
        for weight, rules, masses in zip(self._weights, self._rules, all_masses):
            if masses is None:  # all of its runs have ended
                continue
            state, total, _, mass = masses.cells()
            cell = np.flatnonzero(has_dispute[state])
            cell_range, _ = self._ranges.find(state[cell], self._tally.settled(total[cell]))
            disputed = cell[~self._agreed[cell_range]]
            which, rule = ranges(*rules.find(state[disputed], self._tally.settled(total[disputed])))
            cell = disputed[which]
            flow = weight * mass[cell] * rules.weight[rule]
            self._flows.append((state[cell], total[cell], rules.action[rule], flow))
            self.cells += len(cell)

    def rules(self) -> Rules:
        """The blended rules. A disputed range keeps some component's action up to its first cell with flow."""
        edges = self._ranges
        at_edges = (edges.state, edges.lower, edges.action, np.where(self._agreed, 1.0, np.finfo(float).tiny))
        state, lower, action, flow = map(np.concatenate, zip(at_edges, *self._flows))
        if self._tally.step is None:  # each pass merged its own totals, so make them the same floats
            order = np.lexsort((lower, state))
            ascending = lower[order]
            is_new = changes(state[order]) | np.append(True, ascending[1:] > ascending[:-1] + self._tally.slack)
            lower[order] = ascending[is_new][np.cumsum(is_new) - 1]
        rules = Rules.from_flows(state, lower, action, flow, edges.action[changes(edges.state)])
        return rules[rules.weight > SMALLEST_RATE]
