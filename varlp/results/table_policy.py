"""A policy from its look-up table: a DataFrame, or a CSV or xlsx file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from varlp._util.arrays import Array, changes, offsets, ranges
from varlp._util.types import UserInput
from varlp.errors import ModelError, listing, unknown, warn
from varlp.model import MDP, Label
from varlp.model.derived import Counter
from varlp.model.levels import grid_step
from varlp.model.parts import check_probabilities, check_sums
from varlp.results.policy import CountingPolicy, HistoryPolicy, MixturePolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules, Tally
from varlp.tables import load_table, naming
from varlp.tables.cells import Table, coded, is_blank, parse_number

_EDGES = {"accumulated_from": "accumulated_below", "accumulated_above": "accumulated_up_to"}


class _Layout:
    default_header: Sequence[str] = ("state", "action")

    def score(self, cells: Sequence[object]) -> int:
        names = {str(cell).strip().lower() for cell in cells}
        score = len(names & {"state", "action", "stage", "probability", *_EDGES})
        if {"state", "action"} <= names:
            score += 2
        return score

    def is_label(self, header: list[str], column: int) -> bool:
        return header[column].lower() in ("state", "action", "accumulated_of", "rule")


def read_policy(mdp: MDP, source: UserInput, discount: float, endless: bool) -> Policy:
    """If the run is `endless`, the last stage's rows hold for ever."""
    with naming(source, "the policy"):
        return load_table(source, _Layout(), lambda table: _PolicyTable(mdp, table, discount, endless).policy())


class _Ranges(NamedTuple):
    """At `key`, which is stage * n_states + state, take `action` with `chance` from the total `lower` on."""

    key: Array
    lower: Array
    action: Array
    chance: Array

    def at(self, chosen: Array) -> _Ranges:
        return _Ranges(*(column[chosen] for column in self))


def _gaps(listed: _Ranges, upper: Array, is_usual: Array, default: Array) -> _Ranges:
    """Ranges with the `default` action of each key, wherever only a usual row or none at all applies."""
    explicit = listed.at(~is_usual)
    unlisted = np.setdiff1d(np.arange(len(default)), explicit.key)
    starts = {(key, -np.inf) for key in unlisted.tolist()}
    if is_usual.any():  # the usual action holds below the first exception, and from where each one ends
        starts |= {(key, -np.inf) for key in listed.key.tolist()}
        starts |= set(zip(explicit.key.tolist(), upper[~is_usual].tolist()))
    starts -= set(zip(explicit.key.tolist(), explicit.lower.tolist()))
    table = np.array([(key, lower) for key, lower in starts if lower < np.inf]).reshape(-1, 2)
    keys = table[:, 0].astype(int)
    return _Ranges(keys, table[:, 1], default[keys], np.ones(len(keys)))


class _PolicyTable:
    """A look-up table's columns, as indices and numbers by row."""

    def __init__(self, mdp: MDP, table: Table, discount: float, endless: bool) -> None:
        self._mdp = mdp
        self._table = table
        self._endless = endless
        self._columns = {name.lower(): index for index, name in enumerate(table.header)}
        missing = [name for name in ("state", "action") if name not in self._columns]
        if missing:
            raise ModelError(f"the policy's table has no column {listing(missing)}; give it as varlp writes it")
        self._state = self._indices("state", mdp.states)
        self._action = self._indices("action", mdp.actions)
        lower_name = next((name for name in _EDGES if name in self._columns), "accumulated_from")
        self._lower = self._numbers(lower_name, -np.inf)
        self._upper = self._numbers(_EDGES[lower_name], np.inf)
        step = float(self._numbers("rounded_to", 0.0)[0])
        quantity = self._accumulated_quantity()
        self._tally = Tally(discount=discount, quantity=quantity)
        if step:  # back from the table's edges to the cells at which the ranges begin
            rounding = "up" if lower_name == "accumulated_above" else "down"
            shift = 1 if rounding == "up" else 0
            self._tally = Tally(Fraction(f"{step:.12g}"), rounding, discount, quantity=quantity)
            self._lower = self._tally.value(np.rint(self._lower / step) + shift)
            self._upper = self._tally.value(np.rint(self._upper / step) + shift)
        self._counter: Counter | None = None
        second = self._second_quantity()
        if second is not None:  # the states become (state, second total)
            self._counter, count = self._second_total(second)
            self._state = self._state * self._counter.size + count - self._counter.low

    def _accumulated_quantity(self) -> str | None:
        """The quantity whose total the ranges are of; None for the reward."""
        if "accumulated_of" not in self._columns:
            return None
        names, _ = self._table.labels(self._columns["accumulated_of"])
        return self._mdp.quantity_name(str(names[0]))

    def _indices(self, name: str, labels: Sequence[Label]) -> Array:
        """A label is matched as it is, or as it is written."""

        def written(label: object) -> str:
            return re.sub(r"(?<=\d)\.0+\b", "", re.sub(r"\s", "", str(label)))

        found, (codes,) = self._table.labels(self._columns[name])
        index: dict[object, int] = {written(label): at for at, label in enumerate(labels)}
        index |= {key: at for at, label in enumerate(labels) for key in (str(label), label)}
        for label in found:
            if label not in index and written(label) not in index:
                raise unknown(f"{name} in the policy's table:", label, labels)
        return np.array([index[label if label in index else written(label)] for label in found])[codes]

    def _numbers(self, name: str, default: float) -> Array:
        """A column's numbers, which may be infinite. `default` stands for an empty cell or a missing column."""
        if name not in self._columns:
            return np.full(len(self._state), default)
        cells = coded(self._table.columns[self._columns[name]])

        def number(at: int, cell: object) -> float:
            if infinite := re.fullmatch(r"'?([-+−]?)(inf|infinity|∞)", str(cell).strip().lower()):
                return np.inf if infinite[1] in ("", "+") else -np.inf
            try:
                return default if is_blank(cell) else parse_number(cell, self._table.decimal_mark())
            except ValueError as problem:
                raise ModelError(
                    f"{self._table.place(int(np.argmax(cells.codes == at)))}, column {name!r}: {problem}"
                ) from None

        return np.array([number(at, cell) for at, cell in enumerate(cells.distinct)])[cells.codes]

    def _second_quantity(self) -> str | None:
        """The quantity whose total the table follows too, in the columns NAME_from and NAME_below."""
        for name in self._table.header:
            if name.endswith("_from") and not name.startswith("accumulated_"):
                quantity = name.removesuffix("_from")
                return quantity if f"{quantity}_below".lower() in self._columns else None
        return None

    def _second_total(self, quantity: str) -> tuple[Counter, Array]:
        """The counter of that total, and each row's total in its steps."""
        stages = self._mdp.stages or [self._mdp]
        step = grid_step(np.unique(np.concatenate([stage.outcome_values(quantity) for stage in stages])))
        if step is None:
            raise ModelError(
                f"the table follows the total of {quantity!r}, which is on no grid in this model; "
                "use the one that was solved"
            )
        # A row's edges lie half a step to either side of its total, but the outermost are infinite.
        low = self._numbers(f"{quantity}_from".lower(), np.inf) / float(step)
        high = self._numbers(f"{quantity}_below".lower(), np.inf) / float(step)
        middle = np.select([np.isfinite(low), np.isfinite(high)], [low + 0.5, high - 0.5], default=0.0)
        count = np.rint(middle).astype(int)
        return Counter(quantity, step, min(0, int(count.min())), max(0, int(count.max()))), count

    def policy(self) -> Policy:
        """The policy: a mixture, if the table has several components."""
        component = self._numbers("component", 1.0)
        weight = self._numbers("weight", 1.0)
        parts = []
        for each in np.unique(component):
            rows = np.flatnonzero(component == each)
            parts.append((float(weight[rows[0]]), self._component(rows)))
        total = sum(share for share, _ in parts)
        check_sums(np.array([total]), lambda _: np.array([len(parts)]), lambda _: "the components' weights")
        return parts[0][1] if len(parts) == 1 else MixturePolicy(parts)

    def _component(self, rows: Array) -> Policy:
        """The policy in some of the rows. Each holds from its `stage` to its `last_stage`."""
        mdp = self._mdp
        counter = self._counter
        states = mdp.states if counter is None else counter.labels(mdp.states)
        first = self._numbers("stage", 0.0)
        last = np.maximum(self._numbers("last_stage", 0.0), first)
        if not np.all((first >= 0) & (first % 1 == 0) & (last < 1e6)):
            raise ModelError("the policy's stages are not whole numbers from 0; correct them")
        row, stage = ranges(first[rows].astype(int), last[rows].astype(int) + 1)
        rules, block = self._rules(rows[row], stage, len(states))
        policy: Policy
        if "stage" not in self._columns and np.isinf(rules.lower).all():
            policy = StationaryPolicy(states, mdp.actions, rules)
        else:
            ends = offsets(np.bincount(block))
            if self._endless or "stage" not in self._columns:
                tail = rules[ends[-2] :]  # the last stage's rules hold for ever
                policy = HistoryPolicy(states, mdp.actions, rules[: ends[-2]], ends[:-1], self._tally, tail)
            else:
                policy = HistoryPolicy(states, mdp.actions, rules, ends, self._tally)
        return policy if counter is None else CountingPolicy(mdp.states, mdp.actions, policy, counter)

    def _rules(self, rows: Array, stage: Array, n_states: int) -> tuple[Rules, Array]:
        """The rules in rows at given stages, and each rule's stage. Each range holds up to the next."""
        key, lower, action, chance = self._sorted_ranges(rows, stage, n_states)
        # Rows with the same key and lower edge are one range, in which the policy randomises.
        begins = changes(key, lower)
        range_of = np.cumsum(begins) - 1
        range_key = key[begins]
        sums = np.add.reduceat(chance, np.flatnonzero(begins))

        def place(at: int) -> str:
            return f"the policy at stage {range_key[at] // n_states}, state {self._label(range_key[at] % n_states)!r}"

        check_sums(sums, lambda at: np.bincount(range_of)[at], place)
        edges = Rules.from_edges(range_key, action[begins], lower[begins], changes(range_key))
        rules = Rules(
            state=key % n_states,
            action=action,
            weight=chance / sums[range_of],
            lower=edges.lower[range_of],
            upper=edges.upper[range_of],
        )
        used = chance > 0
        return rules[used], key[used] // n_states

    def _sorted_ranges(self, rows: Array, stage: Array, n_states: int) -> _Ranges:
        """Ranges that cover every stage and state. A compact table's usual rows hold wherever no exception does."""
        listed = _Ranges(
            key=stage * n_states + self._state[rows],
            lower=self._lower[rows],
            action=self._action[rows],
            chance=self._numbers("probability", 1.0)[rows],
        )
        check_probabilities(listed.chance, lambda at: self._table.place(rows[at]))
        is_usual = self._is_usual(rows)
        default = self._defaults(listed.at(is_usual), listed.key, n_states)
        gaps = _gaps(listed, self._upper[rows], is_usual, default)
        joined = _Ranges(*(np.concatenate(columns) for columns in zip(listed.at(~is_usual), gaps)))
        return joined.at(np.lexsort((joined.action, joined.lower, joined.key)))

    def _is_usual(self, rows: Array) -> Array:
        if "rule" not in self._columns:
            return np.zeros(len(rows), bool)
        names, (codes,) = self._table.labels(self._columns["rule"])
        return np.array([name == "usual" for name in names])[codes[rows]]

    def _label(self, state: int) -> Label:
        return self._mdp.states[state // (1 if self._counter is None else self._counter.size)]

    def _defaults(self, usual: _Ranges, listed_keys: Array, n_states: int) -> Array:
        """An action for each (stage, state): the usual one, or else the first that is allowed."""
        mdp = self._mdp
        copies = n_states // mdp.n_states  # of each state, one for each value of a second total
        n_stages = int(listed_keys.max()) // n_states + 1
        models = [mdp.at(min(stage, len(mdp.stages) - 1)) for stage in range(n_stages)]
        default = np.concatenate([np.repeat(model.pair_action[model.first_pair[:-1]], copies) for model in models])
        default[usual.key] = usual.action
        undecided = np.concatenate([np.repeat(np.diff(model.first_pair) > 1, copies) for model in models])
        undecided[listed_keys] = False
        if undecided.any() and "reached" not in self._columns:
            state = self._label(int(undecided.argmax()) % n_states)
            warn(
                f"the policy's table has no row for {undecided.sum():,} choices, such as state {state!r}; "
                "the first allowed action was taken there"
            )
        return default
