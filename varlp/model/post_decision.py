"""One step as "choose, then draw".

Pairs whose outcomes are the same up to a sure reward share one *draw*. Ordering up to 40 units from any stock leads
to the same demand, so an inventory's 263,000 outcomes become 5,000 choices and 4,000 outcomes.

Either form is a list of *hops*. A hop has groups, each with options, each with terms:

    value(group) = the best over its options of  sum over terms of  weight * value(source, after `reward`)
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varlp._util.arrays import Array, changes, members, offsets, owners, sorted_with_order
from varlp.model.levels import noise
from varlp.tolerances import PROBABILITY_FLOOR, SAME_PROBABILITY

WORTH_SHARING = 0.5  # the share of the terms that may be left
WORTH_ROUNDING_TWICE = 0.25  # the same where both hops pay rewards, so that rounding errs in both


@dataclass(frozen=True, eq=False)
class Hop:
    first_option: Array  # by group
    first_term: Array  # by option
    source: Array
    weight: Array
    reward: Array

    @cached_property
    def options(self) -> Array:
        return np.arange(len(self.first_term) - 1)

    @cached_property
    def no_charge(self) -> Array:
        return np.zeros(len(self.first_term) - 1)

    @cached_property
    def reward_range(self) -> Array:
        return np.array([self.reward.min(), self.reward.max()])


@dataclass(frozen=True)
class Edges:
    """The possible moves between states, with the least and greatest reward of each. Those of a source begin at
    `first`."""

    source: Array
    target: Array
    low: Array
    high: Array
    first: Array


class StepForms:
    """The `direct` hop, from states over pairs to next states, and the two hops that may stand for it."""

    def __init__(self, first_pair: Array, first: Array, next_state: Array, probability: Array, reward: Array) -> None:
        pair, reward = owners(first), reward + 0.0
        if not np.all((next_state[1:] > next_state[:-1]) | (pair[1:] > pair[:-1])):
            order = np.lexsort((reward, pair * len(first_pair) + next_state))
            begins = np.flatnonzero(changes(pair, next_state[order], reward[order]))
            probability, kept = np.add.reduceat(probability[order], begins), order[begins]
            first, next_state, reward = offsets(np.bincount(pair[begins])), next_state[kept], reward[kept]
        weight = np.maximum(probability, PROBABILITY_FLOOR)
        self.direct = Hop(first_pair, first.astype(np.int64), next_state.astype(np.int64), weight, reward)
        self._hops: dict[bool, tuple[Hop, ...]] = {}

    @cached_property
    def edges(self) -> Edges:
        hop, n_states = self.direct, len(self.direct.first_option) - 1
        keys, order = sorted_with_order(owners(hop.first_term[hop.first_option]) * n_states + hop.source)
        begins, reward = np.flatnonzero(changes(keys)), hop.reward[order]
        source, target = np.divmod(keys[begins], n_states)
        extremes = np.minimum.reduceat(reward, begins), np.maximum.reduceat(reward, begins)
        return Edges(source, target, *extremes, np.flatnonzero(changes(source)))

    def hops(self, may_round_twice: bool) -> tuple[Hop, ...]:
        """The quicker form, in the order of time."""
        if may_round_twice not in self._hops:
            self._hops[may_round_twice] = self._quicker(may_round_twice)
        return self._hops[may_round_twice]

    def _quicker(self, may_round_twice: bool) -> tuple[Hop, ...]:
        if len(self.direct.source) * WORTH_SHARING <= len(self.direct.first_term):
            return (self.direct,)
        choose, draw = self._split
        twice = draw.reward.any()
        share = (len(choose.source) + len(draw.source)) / len(self.direct.source)
        if share > (WORTH_ROUNDING_TWICE if twice else WORTH_SHARING) or (twice and not may_round_twice):
            return (self.direct,)
        return choose, draw

    @cached_property
    def _split(self) -> tuple[Hop, Hop]:
        hop = self.direct
        begins, pair = hop.first_term[:-1], owners(hop.first_term)
        base = hop.reward[begins]
        offset = hop.reward - base[pair]
        leaders, draw = np.unique(self._first_alike(offset, pair), return_inverse=True)
        # A draw pays its leader's rewards, and a pair the difference. A pair with one reward pays all of it.
        paid = np.where(np.add.reduceat(np.abs(offset), begins) > 0, base, 0.0)[leaders]
        owner, terms = members(hop.first_term, leaders)
        rewards = np.where(base[leaders][owner] == paid[owner], hop.reward[terms], 0.0)
        choose = Hop(hop.first_option, np.arange(len(base) + 1), draw, np.ones(len(base)), base - paid[draw])
        first_term = offsets(np.diff(hop.first_term)[leaders])
        return choose, Hop(np.arange(len(leaders) + 1), first_term, hop.source[terms], hop.weight[terms], rewards)

    def _first_alike(self, offset: Array, pair: Array) -> Array:
        """For each pair, the first with the same outcomes. A hash proposes it, and a comparison confirms."""
        hop = self.direct
        begins, counts = hop.first_term[:-1], np.diff(hop.first_term)
        position = np.arange(len(pair)) - begins[pair]
        key = hop.source.astype(np.uint64)
        for numbers in (hop.weight, np.clip(offset, -1e30, 1e30)):
            key = (key * np.uint64(0x9E3779B97F4A7C15)) ^ numbers.astype(np.float32).view(np.uint32)
        key *= key >> np.uint64(29)
        _, first, which = np.unique(np.add.reduceat(key, begins), return_index=True, return_inverse=True)
        leader = np.where(counts[first[which]] == counts, first[which], np.arange(len(counts)))
        twin = begins[leader][pair] + position
        slack = noise(hop.reward, np.array([hop.reward.min(), hop.reward.max()]))
        differs = (hop.source != hop.source[twin]) | (np.abs(offset - offset[twin]) > slack)
        differs |= np.abs(hop.weight - hop.weight[twin]) > SAME_PROBABILITY * hop.weight
        return np.where(np.logical_or.reduceat(differs, begins), np.arange(len(counts)), leader)
