"""The fixed point of one level of V until a goal (see `until_goal`). A level's *depth* is counted from the top."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array, distinct_keys, members, offsets, owners
from varlp._util.compiled import Kernel, helper
from varlp.check.windows import Options
from varlp.model.graph import in_runs, least_to_goal, sinks_first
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
        self._sign = sign
        option, term = members(hop.first_term, options.pair)
        source, target, rise = owners(options.first)[option], hop.source[term], shift[term]
        moving = live[source] & live[target]
        source, target, rise = source[moving], target[moving], rise[moving]
        climb = least_to_goal(target, source, rise * self._monotone, start, count)  # reversed: from the start
        assert climb is not None
        self.wanted = wanted = live & (climb < count)
        level = (rise == 0) & wanted[source] & wanted[target]
        order, blocks = sinks_first(source[level], target[level], len(live))
        order, blocks = order[wanted[order]], distinct_keys(offsets(wanted[order])[blocks], len(live) + 1)[0]
        own = members(options.first, order)[1]
        first, pairs = offsets(np.diff(options.first)[order]), options.pair[own]
        option, terms = members(hop.first_term, pairs)
        # A term that stays at its state and level is left out, and the option is tried until it leaves.
        stays = (hop.source[terms] == order[owners(first)][option]) & (shift[terms] == 0)
        leaves = np.where(np.bincount(option, stays, len(own)), np.bincount(option, hop.weight[terms] * ~stays), 1.0)
        terms, first_term = terms[~stays], offsets(np.bincount(option[~stays], minlength=len(own)))
        indices = (each.astype(np.uint32) for each in (order, first, first_term, hop.source[terms]))
        by_state = (count - climb[order]).astype(np.int64), top_cell[order]
        by_option = options.begin[own], options.end[own], options.share[own], charge[pairs], leaves
        self._model = *in_runs(blocks), *indices, *by_state, *by_option, hop.weight[terms], shift[terms]
        self._kernel = check_level.for_steps(
            3.0 * len(terms) * count * (1 if self._monotone and len(blocks) > len(order) else 30)
        )

    def lower(self, table: Array, depth: int, above: Array, below: Array, slopes: Array, tiny: float) -> bool:
        """Lower a row until it is a fixed point. Returns whether it moved."""
        flags = self._monotone, self._minimise
        return self._kernel(table, depth, self._count, above, below, slopes, *flags, tiny, self._sign, *self._model)


@Kernel
def check_level(
    table: Array, depth: int, count: int, above: Array, below: Array, slopes: Array, monotone: bool, minimise: bool,
    tiny: float, sign: int, runs: Array, is_cycle: Array, order: Array, first: Array, first_term: Array, target: Array,
    deepest: Array, top_cell: Array, begin: Array, end: Array, share: Array, charge: Array, leaves: Array,
    weight: Array, shift: Array,
) -> bool:  # fmt: skip
    mask, changed, clamp = len(table) - 1, False, minimise and not monotone
    row = table[depth & mask]
    for run in range(len(is_cycle)):
        moved, repeats = True, is_cycle[run]
        while moved:
            moved = False
            for at in range(runs[run], runs[run + 1]):
                if depth >= deepest[at]:
                    continue
                best, total, leaving = np.inf, 0.0, 0.0
                for option in range(first[at], first[at + 1]):
                    if not (minimise or begin[option] <= sign * (top_cell[at] - depth) < end[option]):
                        continue
                    value = charge[option]
                    for term in range(first_term[option], first_term[option + 1]):
                        to, deep = target[term], depth - shift[term]
                        if 0 <= deep < count:
                            value += weight[term] * table[np.uint64(deep & mask), to]
                        elif deep < 0:
                            value += weight[term] * (table[0, to] if clamp else above[to] - slopes[0] * (deep + 1))
                        else:
                            value += weight[term] * (below[to] - slopes[1] * (deep - count))
                    if not minimise:
                        total, leaving = total + share[option] * value, leaving + share[option] * leaves[option]
                    elif leaves[option] == 1:
                        best = min(best, value)
                    elif leaves[option] > 0:
                        best = min(best, value / leaves[option])
                value = best if minimise else total if leaving == 1 else total / leaving if leaving > 0 else np.inf
                before = row[order[at]]
                falls = value < before - SWEEP_GAIN * abs(before) - tiny
                value, changed, moved = value if falls else before, changed | falls, moved | (falls & repeats)
                row[order[at]] = settled_value(value) if monotone and not repeats else value
        for at in range(runs[run], runs[run + 1] if monotone and repeats else runs[run]):
            row[order[at]] = settled_value(row[order[at]])
    return changed


@helper
def settled_value(value: float) -> float:
    """As `settled`, for one value."""
    if (abs(value) <= NO_WAY) & ((abs(value) >= PROBABILITY_FLOOR) | (value == 0)):
        return value
    return value * np.inf if abs(value) > 1 else np.sign(value) * PROBABILITY_FLOOR * (abs(value) > SMALLEST_RATE)


def settled(values: Array) -> Array:
    """What stayed unknown is inf, and what headed for 0 is 0. What is possible stays clear of 0."""
    size = np.abs(values)
    values[size > NO_WAY] *= np.inf
    small = size < PROBABILITY_FLOOR
    values[small] = np.sign(values[small]) * PROBABILITY_FLOOR * (size[small] > SMALLEST_RATE)
    return values
