"""Models from tables: of transition probabilities, or of observed transitions."""

from __future__ import annotations

import copy
import re
import unicodedata
from collections.abc import Mapping, Sequence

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


def _where(items: Sequence[UserInput], wanted: str) -> list[int]:
    return [index for index, item in enumerate(items) if item == wanted]


class Layout:
    """Which column plays which role."""

    def __init__(self, columns: Mapping[str, str] | None, roles: Sequence[str]) -> None:
        given = dict(columns or {})
        if not set(given) <= set(roles) and set(given.values()) <= set(roles):  # written as for DataFrame.rename
            given = {role: name for name, role in given.items()}
        strangers = [role for role in given if role not in roles]
        if strangers:
            raise unknown("column role", strangers[0], roles)
        self._lenient = False  # whether a column that the user named may be absent
        self._given = {role: str(name) for role, name in given.items()}
        self._guessed = [role for role in roles if role not in given]
        if "cost" in given and "reward" in self._guessed:
            self._guessed.remove("reward")
        self.default_header: Sequence[str] = [role for role in roles if role not in OPTIONAL_ROLES]

    def _matches(self, header: Sequence[UserInput]) -> dict[str, list[int]]:
        """The columns that could play each role: by the user's name for it, or else by a usual one."""
        keys = [_key(name) for name in header]
        found = {}
        for role, name in self._given.items():
            found[role] = _where(header, name) or _where(keys, _key(name))
        taken = {index for indices in found.values() for index in indices}
        free = [(index, key) for index, key in enumerate(keys) if index not in taken]
        for role in self._guessed:
            spellings = SYNONYMS[role].split()
            preferred = [index for index, key in free if key == spellings[0]]
            found[role] = preferred or [index for index, key in free if key in spellings]
        return {role: indices for role, indices in found.items() if indices}

    def relaxed(self, *required: str) -> Layout:
        """The same, for a table that need only have some of the columns."""
        twin = copy.copy(self)
        twin.default_header = required
        twin._lenient = True
        return twin

    def columns_of(self, header: list[str]) -> dict[str, int]:
        """The first column that could play each role."""
        return {role: indices[0] for role, indices in self._matches(header).items()}

    def score(self, cells: Sequence[UserInput]) -> int:
        return len(self._matches(cells))

    def is_label(self, header: list[str], column: int) -> bool:
        return any(column in indices for role, indices in self._matches(header).items() if role in LABEL_ROLES)

    def resolve(self, header: list[str]) -> tuple[dict[str, int], str]:
        """Each role's column, and whether the "reward" role holds a reward or a cost."""
        found = self._matches(header)
        absent = [name for role, name in self._given.items() if role not in found]
        if absent and not self._lenient:
            raise unknown("column", absent[0], header)
        costs = found.pop("cost", None)  # beside a reward it is a further quantity
        reward_name = "reward"
        if "reward" in found:
            if _key(header[found["reward"][0]]) in SYNONYMS["cost"].split():
                reward_name = "cost"
        elif costs:
            found["reward"] = costs
            reward_name = "cost"
        self._check_one_column_each(found, header)
        return {role: indices[0] for role, indices in found.items()}, reward_name

    def _check_one_column_each(self, found: dict[str, list[int]], header: list[str]) -> None:
        """Refuse a header that lacks a required role, or has two columns for one."""
        missing = [role for role in self.default_header if role not in found]
        if missing:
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


def _warn_of_lookalikes(table: Table, labels: list[UserInput], codes: list[Array]) -> None:
    """Warn of the first two labels that differ only in case, spacing or a final full stop."""
    seen: dict[str, str] = {}
    for index, label in enumerate(labels):
        if not isinstance(label, str):
            continue
        simplified = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        twin = seen.setdefault(simplified, label)
        if twin != label:
            row = min(int(np.argmax(column == index)) for column in codes if (column == index).any())
            warn(
                f"{table.place(row)}: {label!r} and {twin!r} are read as two labels; if they are one, spell them alike"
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


class _Rows:
    """The columns that both kinds of table have. `state`, `action` and `next_state` hold indices of the labels."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self.table = table
        self.roles, self.reward_name = layout.resolve(table.header)
        self.states, (self.state, self.next_state) = _sorted_labels(
            table, self.roles["state"], self.roles["next_state"]
        )
        self.actions, (self.action,) = _sorted_labels(table, self.roles["action"])
        self.reward = table.numbers(self.roles["reward"])
        self.quantities = self._further_columns()

    def _further_columns(self) -> dict[str, Array]:
        """The named columns of numbers that play no role."""
        quantities: dict[str, Array] = {}
        for column, name in enumerate(self.table.header):
            is_named = bool(name) and not name.startswith("Unnamed:")
            if column in self.roles.values() or not is_named or not self.table.has_numbers(column):
                continue
            if name in quantities:
                raise ModelError(f"two columns are named {name!r}; rename one")
            key = f"{name} column" if name == self.reward_name else name
            try:
                quantities[key] = self.table.numbers(column)
            except ModelError as error:
                warn(f"{error}. That column was left out")
        return quantities

    def parts(self, rows: Array | range, probability: Array, absorbing: bool, states: Array | None = None) -> Parts:
        """The model in some of the rows, on the states (indices) given or else on all."""
        pick = slice(None) if isinstance(rows, range) else rows  # a slice copies nothing
        state = self.state[pick]
        next_state = self.next_state[pick]
        labels = self.states
        if states is not None:
            labels = [self.states[index] for index in states]
            state = np.searchsorted(states, state)
            next_state = np.searchsorted(states, next_state)

        def place(entry: int) -> str:
            return self.table.place(rows[entry])

        acts = np.bincount(state, minlength=len(labels)) > 0
        if not absorbing and not acts.all():
            stranded = np.flatnonzero(~acts[next_state])
            if len(stranded):
                raise ModelError(
                    f"{place(stranded[0])}: state {labels[next_state[stranded[0]]]!r} appears only as a destination, "
                    "so it has no action; add its rows, correct its spelling, "
                    "or pass absorbing=True (--absorbing) to stay there with reward 0"
                )
        parts = assemble(
            labels,
            self.actions,
            state=state,
            action=self.action[pick],
            next_state=next_state,
            probability=probability,
            reward=self.reward[pick],
            quantities={name: values[pick] for name, values in self.quantities.items()},
            absorbing=absorbing,
            place=place,
        )
        parts.reward_name = self.reward_name
        return parts


def transitions(table: Table, layout: Layout, absorbing: bool, outcome: UserInput) -> tuple[list[Parts], bool]:
    """The parts of each stage, and whether the table has stages at all."""
    data = _Rows(table, layout)
    probability = table.numbers(data.roles["probability"])
    if "outcome" in data.roles:
        rows = _rows_of_model(data, outcome)
        states = np.union1d(data.state[rows], data.next_state[rows])
    elif outcome is not None:
        raise ModelError("the table has no idoutcome column; leave outcome= out, or name the column in columns=")
    elif "stage" in data.roles:
        rows = np.arange(len(probability))
        states = None
    else:
        return [data.parts(range(len(probability)), probability, absorbing)], False
    if "stage" not in data.roles:
        return [data.parts(rows, probability[rows], absorbing, states)], False
    by_stage = _rows_by_stage(data, rows, absorbing)
    return [data.parts(each, probability[each], absorbing=True, states=states) for each in by_stage], True


def _rows_of_model(data: _Rows, outcome: UserInput) -> Array:
    """The rows of one of the models that the idoutcome column stacks."""
    column = data.roles["outcome"]
    models, (model,) = _sorted_labels(data.table, column)
    if outcome is None:
        if len(models) > 1:
            raise ModelError(
                f"the column {data.table.header[column]!r} stacks {len(models)} models ({listing(models)}); "
                "choose one with outcome= (--outcome)"
            )
        return np.flatnonzero(model == 0)
    names = [str(label) for label in models]
    if str(outcome) not in names:
        raise unknown("outcome", outcome, models)
    return np.flatnonzero(model == names.index(str(outcome)))


def _rows_by_stage(data: _Rows, rows: Array, absorbing: bool) -> list[Array]:
    """The rows of each stage. Unless `absorbing`, a state that one stage leads to must act in the next."""
    numbers, (stage,) = _sorted_labels(data.table, data.roles["stage"])
    if numbers not in (list(range(len(numbers))), list(range(1, len(numbers) + 1))):
        raise ModelError(f"the stages are {listing(numbers)}; number them 0, 1, 2, ... or 1, 2, 3, ... without gaps")
    groups = [rows[stage[rows] == index] for index in range(len(numbers))]
    for number, earlier, later in zip(numbers[1:], groups, groups[1:]):
        stranded = earlier[~np.isin(data.next_state[earlier], data.state[later])]
        if len(stranded) and not absorbing:
            state = data.states[data.next_state[stranded[0]]]
            raise ModelError(
                f"{data.table.place(stranded[0])}: state {state!r} has no action at stage {number}; "
                "add its rows, or pass absorbing=True (--absorbing) to stay there with reward 0"
            )
    return groups


def log(table: Table, layout: Layout, *, absorbing: bool, min_count: int, smoothing: float) -> Parts:
    """The model in which an outcome's probability is in proportion to how often it was seen, plus `smoothing`."""
    if not (isinstance(smoothing, int | float | np.number) and 0 <= smoothing < np.inf):
        raise ModelError(f"smoothing is {smoothing!r}; give a number of rows from 0 up, such as 1")
    data = _Rows(table, layout)
    counts = _counts(data)
    check_numbers(data.reward, data.reward_name, table.place)

    # Rows that agree in every column are one outcome, which the first of them stands for.
    keys = (*data.quantities.values(), data.reward, data.next_state, data.action, data.state)
    order = np.lexsort(keys)
    begins = changes(*(key[order] for key in keys))
    rows = order[begins]
    seen = np.bincount(np.cumsum(begins) - 1, counts[order])
    pair = np.cumsum(changes(data.state[rows], data.action[rows])) - 1
    seen_by_pair = np.bincount(pair, seen)
    data.quantities["observations"] = np.zeros(len(order))
    data.quantities["observations"][rows] = seen_by_pair[pair]
    weight = seen + smoothing
    parts = data.parts(rows, weight / np.bincount(pair, weight)[pair], absorbing)
    parts.estimated = True
    _warn_of_thin_pairs(parts, min_count, len(seen_by_pair))
    return parts


def _counts(data: _Rows) -> Array:
    """How many observations each row of a log stands for."""
    if "count" not in data.roles:
        return np.ones(len(data.state))
    counts = widen(data.table.numbers(data.roles["count"]))
    bad = np.flatnonzero(~(np.isfinite(counts) & (counts > 0)))
    if len(bad):
        raise ModelError(
            f"{data.table.place(bad[0])}: the count is {counts[bad[0]]:g}; give a positive one, or drop the row"
        )
    return counts


def _warn_of_thin_pairs(parts: Parts, min_count: int, n_seen: int) -> None:
    """Warn if any of the `n_seen` pairs in the log was seen less often than `min_count`."""
    observed = parts.quantities["observations"]
    few = np.flatnonzero((observed > 0) & (observed < min_count))
    if not len(few):
        return
    few = few[np.argsort(observed[few], kind="stable")]
    named = "; ".join(
        f"state {parts.states[parts.pair_state[k]]!r}, action {parts.actions[parts.pair_action[k]]!r}: {observed[k]:g}"
        for k in few[:8]
    )
    warn(
        f"{len(few):,} of {n_seen:,} pairs have fewer than {min_count} observations ({named}), and a tail "
        "estimated from so few is unreliable; the column 'observations' of to_frame() has every count"
    )
