"""Rewards from a table of their own: by state, by pair or by transition."""

from __future__ import annotations

from dataclasses import replace

from varlp._util.types import UserInput
from varlp.errors import ModelError, listing, warn
from varlp.model.from_table import Layout
from varlp.tables import load_table, naming
from varlp.tables.cells import Table

KEYS = ("state", "action", "next_state", "stage")
Key = tuple[str, ...]  # a row's labels in those of the KEYS that the reward table has


def with_rewards(
    table: Table, layout: Layout, source: UserInput, *, encoding: str | None, decimal: str | None
) -> Table:
    """The transitions, with the reward table's other columns joined on. A transition that it leaves out pays 0."""
    roles = layout.columns_of(table.header)
    if "reward" in roles or "cost" in roles:
        raise ModelError("the transitions have rewards already; drop that column, or leave rewards= (--rewards) out")
    reward_layout = layout.relaxed("state", "reward")

    def join(rewards: Table) -> Table:
        reward_roles, _ = reward_layout.resolve(rewards.header)
        return _joined(table, roles, rewards, reward_roles)

    with naming(source, "the rewards"):
        return load_table(source, reward_layout, join, encoding=encoding, decimal=decimal)


def _joined(table: Table, roles: dict[str, int], rewards: Table, reward_roles: dict[str, int]) -> Table:
    """A left join of the reward table's columns of numbers. The dicts give each role's column."""
    shared = [role for role in KEYS if role in reward_roles]
    missing = [role for role in shared if role not in roles]
    if missing:
        raise ModelError(
            f"the transitions have no column for {listing(missing)}, and the rewards do; name it with columns="
        )
    key_columns = [reward_roles[role] for role in shared]
    reward_keys = _keys(rewards, key_columns)
    transition_keys = _keys(table, [roles[role] for role in shared])
    rows = _matching_rows(rewards, reward_keys, transition_keys)
    header = list(table.header)
    columns = list(table.columns)
    for column, name in enumerate(rewards.header):
        if column in key_columns:
            continue
        if column == reward_roles["reward"] or rewards.has_numbers(column):
            values = rewards.numbers(column).tolist()
            header.append(name)
            columns.append([0.0 if row is None else values[row] for row in rows])
    return replace(table, header=header, columns=columns)


def _keys(table: Table, columns: list[int]) -> list[Key]:
    """Each row's labels in some columns, as text."""
    texts = []
    for column in columns:
        labels, (codes,) = table.labels(column)
        texts.append([str(labels[code]) for code in codes.tolist()])
    return list(zip(*texts))


def _matching_rows(rewards: Table, reward_keys: list[Key], transition_keys: list[Key]) -> list[int | None]:
    """Each transition's row in the reward table, if it has one. What is left over on either side gets a warning."""
    row_of: dict[Key, int] = {}
    for row, key in enumerate(reward_keys):
        if key in row_of:
            raise ModelError(f"{rewards.place(row)}: {listing(key)} stands on an earlier row too; delete one")
        row_of[key] = row
    used = set(transition_keys)
    unused = [key for key in reward_keys if key not in used]
    if unused:
        warn(f"{len(unused):,} rewards match no transition, such as that of {listing(unused[0])}; check their spelling")
    unpaid = [key for key in transition_keys if key not in row_of]
    if unpaid:
        warn(f"{len(unpaid):,} transitions have no reward in the table, such as {listing(unpaid[0])}; they pay 0")
    return [row_of.get(key) for key in transition_keys]
