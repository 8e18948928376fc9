"""A policy from its look-up table: a DataFrame, or a CSV or xlsx file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction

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
        return len(names & {"state", "action", "stage", "probability", *_EDGES}) + 2 * ({"state", "action"} <= names)

    def is_label(self, header: list[str], column: int) -> bool:
        return header[column].lower() in ("state", "action", "accumulated_of", "rule")


def read_policy(mdp: MDP, source: UserInput, discount: float, endless: bool) -> Policy:
    """If the run is `endless`, the last stage's rows hold for ever."""
    with naming(source, "the policy"):
        return load_table(source, _Layout(), lambda table: _PolicyTable(mdp, table, discount, endless).policy())


class _PolicyTable:
    def __init__(self, mdp: MDP, table: Table, discount: float, endless: bool) -> None:
        self._mdp, self._table, self._endless = mdp, table, endless
        self._columns = {name.lower(): index for index, name in enumerate(table.header)}
        if missing := [name for name in ("state", "action") if name not in self._columns]:
            raise ModelError(f"the policy's table has no column {listing(missing)}; give it as varlp writes it")
        self._state, self._action = self._indices("state", mdp.states), self._indices("action", mdp.actions)
        lower = next((name for name in _EDGES if name in self._columns), "accumulated_from")
        self._lower, self._upper = self._numbers(lower, -np.inf), self._numbers(_EDGES[lower], np.inf)
        step, quantity = float(self._numbers("rounded_to", 0.0)[0]), None
        if "accumulated_of" in self._columns:
            quantity = mdp.quantity_name(str(table.labels(self._columns["accumulated_of"])[0][0]))
        self._tally = Tally(discount=discount, quantity=quantity)
        if step:  # back from the table's edges to the cells at which the ranges begin
            up = lower == "accumulated_above"
            self._tally = Tally(Fraction(f"{step:.12g}"), "up" if up else "down", discount, quantity=quantity)
            self._lower, self._upper = (
                self._tally.value(np.rint(edge / step) + up) for edge in (self._lower, self._upper)
            )
        self._counter = self._second_total()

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
        if name not in self._columns:
            return np.full(len(self._state), default)
        cells = coded(self._table.columns[self._columns[name]])

        def number(at: int, cell: object) -> float:
            if infinite := re.fullmatch(r"'?([-+−]?)(inf|infinity|∞)", str(cell).strip().lower()):
                return np.inf if infinite[1] in "+" else -np.inf
            try:
                return default if is_blank(cell) else parse_number(cell, self._table.decimal_mark())
            except ValueError as problem:
                raise ModelError(
                    f"{self._table.place(int(np.argmax(cells.codes == at)))}, column {name!r}: {problem}"
                ) from None

        return np.array([number(at, cell) for at, cell in enumerate(cells.distinct)])[cells.codes]

    def _second_total(self) -> Counter | None:
        names = [name for name in self._table.header if name.endswith("_from") and not name.startswith("accumulated_")]
        if not names or (names[0][:-5] + "_below").lower() not in self._columns:
            return None
        quantity = names[0][:-5]
        values = np.unique(
            np.concatenate([stage.outcome_values(quantity) for stage in self._mdp.stages or [self._mdp]])
        )
        if (step := grid_step(values)) is None:
            raise ModelError(
                f"the table follows the total of {quantity!r}, which is on no grid in this model; "
                "use the one that was solved"
            )
        low, high = (self._numbers(f"{quantity}_{end}".lower(), np.inf) / float(step) for end in ("from", "below"))
        count = np.rint(np.where(np.isfinite(low), low + 0.5, np.where(np.isfinite(high), high - 0.5, 0.0))).astype(int)
        counter = Counter(quantity, step, min(0, int(count.min())), max(0, int(count.max())))
        self._state = self._state * counter.size + count - counter.low
        return counter

    def policy(self) -> Policy:
        component, weight = self._numbers("component", 1.0), self._numbers("weight", 1.0)
        parts = [
            (float(weight[rows[0]]), self._component(rows))
            for rows in (np.flatnonzero(component == each) for each in np.unique(component))
        ]
        check_sums(
            np.array([sum(weight for weight, _ in parts)]),
            lambda _: np.array([len(parts)]),
            lambda _: "the components' weights",
        )
        return parts[0][1] if len(parts) == 1 else MixturePolicy(parts)

    def _component(self, rows: Array) -> Policy:
        mdp, counter = self._mdp, self._counter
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
                policy = HistoryPolicy(
                    states, mdp.actions, rules[: ends[-2]], ends[:-1], self._tally, rules[ends[-2] :]
                )
            else:
                policy = HistoryPolicy(states, mdp.actions, rules, ends, self._tally)
        return policy if counter is None else CountingPolicy(mdp.states, mdp.actions, policy, counter)

    def _rules(self, rows: Array, stage: Array, n_states: int) -> tuple[Rules, Array]:
        """Each range holds up to the next. A compact table's usual rows hold wherever no exception does."""
        chance, key = self._numbers("probability", 1.0)[rows], stage * n_states + self._state[rows]
        lower, action, usual = self._lower[rows], self._action[rows], np.zeros(len(rows), bool)
        check_probabilities(chance, lambda at: self._table.place(rows[at]))
        if "rule" in self._columns:
            names, (codes,) = self._table.labels(self._columns["rule"])
            usual = np.array([name == "usual" for name in names])[codes[rows]]
        default = self._defaults(key[usual], action[usual], key, n_states)
        starts = set(zip(key[~usual].tolist(), lower[~usual].tolist()))
        gaps = {(at, -np.inf) for at in np.setdiff1d(np.arange(len(default)), key[~usual]).tolist()}
        if usual.any():
            gaps |= {(at, -np.inf) for at in key.tolist()} | set(
                zip(key[~usual].tolist(), self._upper[rows][~usual].tolist())
            )
        filled = np.array([gap for gap in gaps - starts if gap[1] < np.inf]).reshape(-1, 2)
        key, lower = np.append(key[~usual], filled[:, 0].astype(int)), np.append(lower[~usual], filled[:, 1])
        action, chance = (
            np.append(action[~usual], default[filled[:, 0].astype(int)]),
            np.append(chance[~usual], np.ones(len(filled))),
        )
        order = np.lexsort((action, lower, key))
        key, lower, action, chance = key[order], lower[order], action[order], chance[order]
        begins = changes(key, lower)
        which, sums = np.cumsum(begins) - 1, np.add.reduceat(chance, np.flatnonzero(begins))

        def place(at: int) -> str:
            return (
                f"the policy at stage {key[begins][at] // n_states}, state {self._label(key[begins][at] % n_states)!r}"
            )

        check_sums(sums, lambda at: np.bincount(which)[at], place)
        edges = Rules.from_edges(key[begins], action[begins], lower[begins], changes(key[begins]))
        rules = Rules(key % n_states, action, chance / sums[which], edges.lower[which], edges.upper[which])
        return rules[chance > 0], (key // n_states)[chance > 0]

    def _label(self, state: int) -> Label:
        return self._mdp.states[state // (1 if self._counter is None else self._counter.size)]

    def _defaults(self, usual_key: Array, usual_action: Array, key: Array, n_states: int) -> Array:
        """An action for each (stage, state): the usual one, or else the first that is allowed."""
        mdp, copies = self._mdp, n_states // self._mdp.n_states
        models = [mdp.at(min(stage, len(mdp.stages) - 1)) for stage in range(int(key.max()) // n_states + 1)]
        default = np.concatenate([np.repeat(model.pair_action[model.first_pair[:-1]], copies) for model in models])
        default[usual_key] = usual_action
        open_ = np.concatenate([np.repeat(np.diff(model.first_pair) > 1, copies) for model in models])
        open_[key] = False
        if open_.any() and "reached" not in self._columns:
            state = self._label(int(open_.argmax()) % n_states)
            warn(
                f"the policy's table has no row for {open_.sum():,} choices, such as state {state!r}; "
                "the first allowed action was taken there"
            )
        return default
