"""The fixed point of one level of V until a goal (see `until_goal`). A level's *depth* is how far it is below the
top."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array, distinct_keys, members, offsets, owners
from varlp._util.compiled import Kernel
from varlp.check.windows import Options
from varlp.model.graph import least_to_goal, sinks_first
from varlp.model.post_decision import Hop
from varlp.tolerances import NO_WAY, PROBABILITY_FLOOR, SMALLEST_RATE, SWEEP_GAIN


class LevelSolver:
    """The live states that runs can get to, sinks first, with their options and terms laid out in that order.

    At depth d a state's accumulated reward is sign * (`top_cell` - d). Where levels never fall, a state is solved only
    at the depths at which a run from the start can be there; no such run reads it at any other.
    """

    def __init__(
        self,
        hop: Hop,
        shift: Array,
        options: Options,
        charge: Array,
        live: Array,
        start: Array,
        count: int,
        sign: int,
        top_cell: Array,
    ) -> None:
        self._monotone, self._count, self._minimise = bool(shift.min() >= 0), count, options.minimise
        option, term = members(hop.first_term, options.pair)
        source, target, rise = owners(options.first)[option], hop.source[term], shift[term]
        moving = live[source] & live[target]
        source, target, rise = source[moving], target[moving], rise[moving]
        climb = least_to_goal(target, source, rise * self._monotone, start)  # on the reversed graph: from the start
        assert climb is not None
        wanted = live & (climb < count)
        level = (rise == 0) & wanted[source] & wanted[target]
        order, blocks = sinks_first(source[level], target[level], len(live))
        order, blocks = order[wanted[order]], distinct_keys(offsets(wanted[order])[blocks], len(live) + 1)[0]
        own = members(options.first, order)[1]
        terms = members(hop.first_term, options.pair[own])[1]
        by_state = (
            order,
            blocks,
            (count - climb[order]).astype(np.int64),
            top_cell[order],
            sign,
            offsets(np.diff(options.first)[order]),
        )
        by_option = (
            options.begin[own],
            options.end[own],
            options.share[own],
            charge[options.pair[own]],
            offsets(np.diff(hop.first_term)[options.pair[own]]),
        )
        self._model = *by_state, *by_option, hop.source[terms], hop.weight[terms], shift[terms]
        self._kernel = check_level.for_steps(
            3.0 * len(terms) * count * (1 if self._monotone and len(blocks) > len(order) else 30)
        )

    def lower(self, table: Array, depth: int, above: Array, below: Array, slopes: Array, tiny: float) -> bool:
        """Lower a row until it is a fixed point. Returns whether it moved."""
        return self._kernel(
            table, depth, self._count, above, below, slopes, self._monotone, self._minimise, tiny, *self._model
        )


@Kernel
def check_level(
    table: Array, depth: int, count: int, above: Array, below: Array, slopes: Array, monotone: bool, minimise: bool,
    tiny: float, order: Array, blocks: Array, deepest: Array, top_cell: Array, sign: int, first: Array,
    begin: Array, end: Array, share: Array, charge: Array, first_term: Array, target: Array, weight: Array,
    shift: Array,
) -> bool:  # fmt: skip
    mask, changed, clamp = len(table) - 1, False, minimise and not monotone
    row = table[depth & mask]
    for block in range(len(blocks) - 1):
        moved = depth < deepest[blocks[block]]
        while moved:
            moved = False
            for at in range(blocks[block], blocks[block + 1]):
                state, cell, best, total, leaving = order[at], sign * (top_cell[at] - depth), np.inf, 0.0, 0.0
                for option in range(first[at], first[at + 1]):
                    if not begin[option] <= cell < end[option]:
                        continue
                    value, leaves = charge[option], 0.0
                    for term in range(first_term[option], first_term[option + 1]):
                        to, deep = target[term], depth - shift[term]
                        if to == state and deep == depth:
                            continue  # it is tried until it leaves
                        leaves += weight[term]
                        if deep < 0 and not clamp:
                            value += weight[term] * (above[to] - slopes[0] * (deep + 1))
                        elif deep >= count:
                            value += weight[term] * (below[to] - slopes[1] * (deep - count))
                        else:
                            value += weight[term] * table[max(deep, 0) & mask, to]
                    if minimise and leaves > 0:
                        best = min(best, value if leaves == 1 else value / leaves)
                    total, leaving = total + share[option] * value, leaving + share[option] * leaves
                value = best if minimise else total if leaving == 1 else total / leaving if leaving > 0 else np.inf
                if value < row[state] - SWEEP_GAIN * abs(row[state]) - tiny:
                    row[state], changed, moved = value, True, blocks[block + 1] - blocks[block] > 1
        for at in range(blocks[block], blocks[block + 1] if monotone else 0):  # as in `settled`
            value = row[order[at]]
            if not PROBABILITY_FLOOR <= abs(value) <= NO_WAY:
                row[order[at]] = (
                    value * np.inf
                    if abs(value) > 1
                    else np.sign(value) * PROBABILITY_FLOOR * (abs(value) > SMALLEST_RATE)
                )
    return changed


def settled(values: Array) -> Array:
    """What stayed unknown is inf, and what headed for 0 is 0. What is possible stays clear of 0."""
    size = np.abs(values)
    values[size > NO_WAY] *= np.inf
    small = size < PROBABILITY_FLOOR
    values[small] = np.sign(values[small]) * PROBABILITY_FLOOR * (size[small] > SMALLEST_RATE)
    return values
