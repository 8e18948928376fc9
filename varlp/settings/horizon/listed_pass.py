"""Backward induction where the totals that can occur are listed for each stage.

The recursion is that of `backward`. Here a cell is a position in the stage's list, and V_t is a table by state and
cell.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from varlp._util import clock
from varlp._util.arrays import Array, changes, owners
from varlp.measures.costs import Cost
from varlp.model import MDP
from varlp.settings.horizon.axis import Listed
from varlp.settings.horizon.backward import Switches, terminal_values
from varlp.tolerances import PROBABILITY_FLOOR, SAME_VALUE

LISTED_ENTRIES = 2_000_000  # of a table of action values


def listed_pass(
    axis: Listed, cost: Cost, never: Cost | None, orders: Sequence[Array], tie: float
) -> tuple[Array, Switches]:
    """The least cost from each state, and a policy: the first pair in each order within `tie` of the best."""
    stages = axis.stages
    values = _final_values(axis, cost, never)
    switches = []
    for stage in reversed(range(axis.count)):
        model = stages.mdp.at(stage)
        width = len(axis.totals[stage])
        charge = 0.0 if cost.per_use is None else cost.per_use[stages.block(stage), None] * stages.discount**stage
        n_pieces = min(width, 1 + width * model.n_pairs // LISTED_ENTRIES)
        pieces = [
            _least(model, _expected_values(axis, stage, values, cells) + charge, orders[stage], tie)
            for cells in np.array_split(np.arange(width), n_pieces)
        ]
        values, chosen = map(np.hstack, zip(*pieces))
        values += PROBABILITY_FLOOR * np.sign(values)  # so that no possible event underflows
        state, cell = np.divmod(np.flatnonzero(changes(chosen.ravel())), width)
        switches.append((np.full(len(state), stage), state, axis.totals[stage][cell], chosen[state, cell]))
        clock.current().work += width * len(model.step_forms.direct.source)
    return values[:, 0], Switches(*map(np.concatenate, zip(*switches[::-1])))


def _final_values(axis: Listed, cost: Cost, never: Cost | None) -> Array:
    """V_T, by state and cell."""
    cells = np.arange(len(axis.totals[axis.count]))
    landing = axis.move(axis.count, cells, axis.final[:, None])
    values = terminal_values(cost, never, axis.totals[-1])[landing]
    if cost.per_use is not None:
        values += cost.per_use[axis.stages.final, None] * axis.stages.discount**axis.count
    return values


def _expected_values(axis: Listed, stage: int, following: Array, cells: Array) -> Array:
    """E[V_{t+1}], by pair and cell. Each distinct (next state, reward) is looked up once."""
    clock.tick(f"backward induction, stage {stage}")
    model = axis.stages.mdp.at(stage)
    hop = model.step_forms.direct
    rewards = model.reward_levels[0]
    keys, key_of_term = np.unique(hop.source * len(rewards) + np.searchsorted(rewards, hop.reward), return_inverse=True)
    next_state, reward = np.divmod(keys, len(rewards))
    landing = axis.move(stage, cells, axis.added(stage, rewards)[:, None])
    chances = sparse.csr_array((hop.weight, key_of_term, hop.first_term), shape=(model.n_pairs, len(keys)))
    return chances @ following[next_state[:, None], landing[reward]]


def _least(model: MDP, by_pair: Array, order: Array, tie: float) -> tuple[Array, Array]:
    """By state and cell, the least value and the first pair in `order` that ties with it."""
    begins = model.first_pair[:-1]
    least = np.minimum.reduceat(by_pair, begins)
    tied = by_pair[order] <= (least + tie + SAME_VALUE * np.abs(least))[owners(model.first_pair)]
    rank = np.where(tied, np.arange(len(order))[:, None], len(order))
    return least, order[np.minimum.reduceat(rank, begins)]
