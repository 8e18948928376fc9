"""Models from tables: of transition probabilities, or of observed transitions."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from varlp._util.arrays import Array, changes
from varlp._util.types import UserInput
from varlp.errors import ModelError, listing, unknown, warn
from varlp.model.parts import Label, Parts, assemble, check_numbers, natural_order, plain, widen
from varlp.tables.cells import Table

# The first spelling of each role wins over the others when a table has several.
SYNONYMS = {
    "state": "state idstatefrom from fromstate statefrom source origin currentstate s obs observation",
    "action": "action idaction decision choice control act a",
    "next_state": "nextstate idstateto to tostate stateto target destination dest next successor newstate "
    "s' sp sprime snext nexts s2 nextobs nextobservation",
    "probability": "probability prob p pr chance transitionprobability transitionprob",
    "reward": "reward rewards payoff profit r",
    "cost": "cost costs loss",
    "stage": "stage",
    "outcome": "idoutcome",
    "count": "count",
}
TRANSITION_ROLES = ("state", "action", "next_state", "probability", "reward", "cost", "stage", "outcome")
LOG_ROLES = ("state", "action", "next_state", "reward", "cost", "count")
LABEL_ROLES = ("state", "action", "next_state", "stage", "outcome")
OPTIONAL_ROLES = ("cost", "stage", "outcome", "count")


def _key(name: UserInput) -> str:
    """A header without case, spacing or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[^\w']|_", "", str(name).casefold().replace("’", "'"))


class Layout:
    """Which column plays which role."""

    def __init__(self, columns: Mapping[str, str] | None, roles: Sequence[str]) -> None:
        given = dict(columns or {})
        if not set(given) <= set(roles) and set(given.values()) <= set(roles):  # written as for DataFrame.rename
            given = {role: name for name, role in given.items()}
        for role in given.keys() - set(roles):
            raise unknown("column role", role, roles)
        self._lenient = False
        self._given = {role: str(name) for role, name in given.items()}
        self._guessed = [role for role in roles if role not in given and not (role == "reward" and "cost" in given)]
        self.default_header: Sequence[str] = [role for role in roles if role not in OPTIONAL_ROLES]

    def _matches(self, header: Sequence[UserInput]) -> dict[str, list[int]]:
        keys = [_key(name) for name in header]
        found = {
            role: [i for i, each in enumerate(header) if each == name]
            or [i for i, k in enumerate(keys) if k == _key(name)]
            for role, name in self._given.items()
        }
        taken = {index for indices in found.values() for index in indices}
        for role in self._guessed:
            spellings = SYNONYMS[role].split()
            hits = [index for index, key in enumerate(keys) if key in spellings and index not in taken]
            found[role] = [index for index in hits if keys[index] == spellings[0]] or hits
        return {role: indices for role, indices in found.items() if indices}

    def relaxed(self, *required: str) -> Layout:
        """The same, for a table that need only have some of the columns."""
        twin = copy.copy(self)
        twin.default_header, twin._lenient = required, True
        return twin

    def columns_of(self, header: list[str]) -> dict[str, int]:
        return {role: indices[0] for role, indices in self._matches(header).items()}

    def score(self, cells: Sequence[UserInput]) -> int:
        return len(self._matches(cells))

    def is_label(self, header: list[str], column: int) -> bool:
        return any(column in indices for role, indices in self._matches(header).items() if role in LABEL_ROLES)

    def resolve(self, header: list[str]) -> tuple[dict[str, int], str]:
        """Each role's column, and whether the "reward" role holds a reward or a cost."""
        found = self._matches(header)
        for role in () if self._lenient else self._given.keys() - found.keys():
            raise unknown("column", self._given[role], header)
        name = "cost" if "cost" in found and "reward" not in found else "reward"
        costs = found.pop("cost", None)  # beside a reward it is a further quantity
        if name == "cost" and costs:
            found["reward"] = costs
        elif "reward" in found and _key(header[found["reward"][0]]) in SYNONYMS["cost"].split():
            name = "cost"
        if missing := [role for role in self.default_header if role not in found]:
            raise ModelError(
                f"no column for {listing(missing)} in the header {listing(header, 8)}; name the columns "
                f"{', '.join(self.default_header)}, "
                f"or pass columns={{{missing[0]!r}: ...}} (--column {missing[0]}=NAME)"
            )
        for role, indices in found.items():
            if len(indices) > 1:
                raise ModelError(
                    f"the columns {listing(header[i] for i in indices)} could each be the {role}; "
                    f"rename one, or pass columns={{{role!r}: ...}} (--column {role}=NAME)"
                )
        return {role: indices[0] for role, indices in found.items()}, name


def _warn_of_lookalikes(table: Table, labels: list[UserInput], codes: list[Array]) -> None:
    seen: dict[str, str] = {}
    for index, label in enumerate(labels):
        if isinstance(label, str):
            twin = seen.setdefault(" ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split()), label)
            if twin != label:
                row = min(int(np.argmax(column == index)) for column in codes if (column == index).any())
                warn(
                    f"{table.place(row)}: {label!r} and {twin!r} are read as two labels; "
                    "if they are one, spell them alike"
                )
                return


def _sorted_labels(table: Table, *columns: int) -> tuple[list[Label], list[Array]]:
    """Labels in an order that does not depend on the order of the rows."""
    labels, codes = table.labels(*columns)
    if set(map(type, labels)) == {int}:
        if labels == sorted(labels):
            return labels, codes
        keys: list[UserInput] = labels
    else:
        _warn_of_lookalikes(table, labels, codes)
        keys = [natural_order(plain(label)) for label in labels]
    order = sorted(range(len(labels)), key=keys.__getitem__)
    rank = np.argsort(order)
    return [labels[index] for index in order], [rank[column] for column in codes]


@dataclass
class _Rows:
    """The columns that both kinds of table have."""

    table: Table
    roles: dict[str, int]
    reward_name: str
    states: list[Label]
    actions: list[Label]
    state: Array
    action: Array
    next_state: Array
    reward: Array
    quantities: dict[str, Array]

    @classmethod
    def read(cls, table: Table, layout: Layout) -> _Rows:
        roles, reward_name = layout.resolve(table.header)
        states, (state, next_state) = _sorted_labels(table, roles["state"], roles["next_state"])
        actions, (action,) = _sorted_labels(table, roles["action"])
        reward = table.numbers(roles["reward"])
        quantities: dict[str, Array] = {}
        for column, name in enumerate(table.header):
            if column in roles.values() or not name or name.startswith("Unnamed:") or not table.has_numbers(column):
                continue
            if name in quantities:
                raise ModelError(f"two columns are named {name!r}; rename one")
            try:
                quantities[f"{name} column" if name == reward_name else name] = table.numbers(column)
            except ModelError as error:
                warn(f"{error}. That column was left out")
        return cls(table, roles, reward_name, states, actions, state, action, next_state, reward, quantities)

    def parts(self, rows: Array | range, probability: Array, absorbing: bool, states: Array | None = None) -> Parts:
        """The model in some of the rows, on the states (indices) given or else on all."""
        pick = slice(None) if isinstance(rows, range) else rows  # a slice copies nothing
        state, next_state, labels = self.state[pick], self.next_state[pick], self.states
        if states is not None:
            labels = [self.states[index] for index in states]
            state, next_state = np.searchsorted(states, state), np.searchsorted(states, next_state)

        def place(entry: int) -> str:
            return self.table.place(rows[entry])

        acts = np.bincount(state, minlength=len(labels)) > 0
        if not absorbing and not acts.all() and len(dead := np.flatnonzero(~acts[next_state])):
            raise ModelError(
                f"{place(dead[0])}: state {labels[next_state[dead[0]]]!r} appears only as a destination, so it has no "
                "action; add its rows, correct its spelling, "
                "or pass absorbing=True (--absorbing) to stay there with reward 0"
            )
        quantities = {name: values[pick] for name, values in self.quantities.items()}
        columns = (state, self.action[pick], next_state, probability, self.reward[pick])
        parts = assemble(labels, self.actions, *columns, quantities, absorbing=absorbing, place=place)
        parts.reward_name = self.reward_name
        return parts


def transitions(table: Table, layout: Layout, absorbing: bool, outcome: UserInput) -> tuple[list[Parts], bool]:
    """The parts of each stage, and whether the table has stages at all."""
    data = _Rows.read(table, layout)
    probability = table.numbers(data.roles["probability"])
    if outcome is None and not {"outcome", "stage"} & data.roles.keys():
        return [data.parts(range(len(probability)), probability, absorbing)], False
    rows, states = np.arange(len(probability)), None
    if "outcome" in data.roles:
        models, (model,) = _sorted_labels(table, data.roles["outcome"])
        if outcome is None and len(models) > 1:
            raise ModelError(
                f"the column {table.header[data.roles['outcome']]!r} stacks {len(models)} models ({listing(models)}); "
                "choose one with outcome= (--outcome)"
            )
        names = [str(label) for label in models]
        if outcome is not None and str(outcome) not in names:
            raise unknown("outcome", outcome, models)
        rows = np.flatnonzero(model == (0 if outcome is None else names.index(str(outcome))))
        states = np.union1d(data.state[rows], data.next_state[rows])
    elif outcome is not None:
        raise ModelError("the table has no idoutcome column; leave outcome= out, or name the column in columns=")
    if "stage" not in data.roles:
        return [data.parts(rows, probability[rows], absorbing, states)], False
    numbers, (stage,) = _sorted_labels(table, data.roles["stage"])
    if numbers not in (list(range(len(numbers))), list(range(1, len(numbers) + 1))):
        raise ModelError(f"the stages are {listing(numbers)}; number them 0, 1, 2, ... or 1, 2, 3, ... without gaps")
    groups = [rows[stage[rows] == index] for index in range(len(numbers))]
    for number, earlier, later in zip(numbers[1:], groups, groups[1:]):
        stranded = earlier[~np.isin(data.next_state[earlier], data.state[later])]
        if len(stranded) and not absorbing:
            raise ModelError(
                f"{table.place(stranded[0])}: "
                f"state {data.states[data.next_state[stranded[0]]]!r} has no action at stage "
                f"{number}; add its rows, or pass absorbing=True (--absorbing) to stay there with reward 0"
            )
    return [data.parts(group, probability[group], True, states) for group in groups], True


def log(table: Table, layout: Layout, absorbing: bool, min_count: int, smoothing: float) -> Parts:
    if not (isinstance(smoothing, int | float | np.number) and 0 <= smoothing < np.inf):
        raise ModelError(f"smoothing is {smoothing!r}; give a number of rows from 0 up, such as 1")
    data = _Rows.read(table, layout)
    counts = widen(table.numbers(data.roles["count"])) if "count" in data.roles else np.ones(len(data.state))
    if len(bad := np.flatnonzero(~(np.isfinite(counts) & (counts > 0)))):
        raise ModelError(
            f"{table.place(bad[0])}: the count is {counts[bad[0]]:g}; give a positive one, or drop the row"
        )
    check_numbers(data.reward, data.reward_name, table.place)
    keys = (*data.quantities.values(), data.reward, data.next_state, data.action, data.state)
    order = np.lexsort(keys)
    begins = changes(*(key[order] for key in keys))
    rows, outcome = order[begins], np.cumsum(begins) - 1
    seen = np.bincount(outcome, counts[order])
    pair = np.cumsum(changes(data.state[rows], data.action[rows])) - 1
    totals = np.bincount(pair, seen)
    data.quantities["observations"] = np.zeros(len(order))
    data.quantities["observations"][rows] = totals[pair]
    parts = data.parts(rows, (seen + smoothing) / np.bincount(pair, seen + smoothing)[pair], absorbing)
    parts.estimated, observed = True, parts.quantities["observations"]
    if len(few := np.flatnonzero((observed > 0) & (observed < min_count))):
        few = few[np.argsort(observed[few], kind="stable")]
        named = "; ".join(
            f"state {parts.states[parts.pair_state[k]]!r}, action {parts.actions[parts.pair_action[k]]!r}: "
            f"{observed[k]:g}"
            for k in few[:8]
        )
        warn(
            f"{len(few):,} of {len(totals):,} pairs have fewer than {min_count} observations ({named}), and a tail "
            "estimated from so few is unreliable; the column 'observations' of to_frame() has every count"
        )
    return parts
