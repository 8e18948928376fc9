"""Rewards from a table of their own: by state, by pair or by transition."""

from __future__ import annotations

from dataclasses import replace

from varlp._util.types import UserInput
from varlp.errors import ModelError, listing, warn
from varlp.model.from_table import Layout
from varlp.tables import load_table, naming
from varlp.tables.cells import Table

KEYS = ("state", "action", "next_state", "stage")


def with_rewards(table: Table, layout: Layout, source: UserInput, encoding: str | None, decimal: str | None) -> Table:
    """The transitions, with the reward table's other columns joined on. A transition that it leaves out pays 0."""
    roles, own = layout.columns_of(table.header), layout.relaxed("state", "reward")
    if "reward" in roles or "cost" in roles:
        raise ModelError("the transitions have rewards already; drop that column, or leave rewards= (--rewards) out")

    def keys(rows: Table, columns: list[int]) -> list[tuple[str, ...]]:
        coded = [rows.labels(column) for column in columns]
        return list(zip(*([str(labels[code]) for code in codes.tolist()] for labels, (codes,) in coded)))

    def join(rewards: Table) -> Table:
        found = own.resolve(rewards.header)[0]
        shared = [role for role in KEYS if role in found]
        if missing := [role for role in shared if role not in roles]:
            raise ModelError(
                f"the transitions have no column for {listing(missing)}, and the rewards do; name it with columns="
            )
        listed, wanted = keys(rewards, [found[role] for role in shared]), keys(table, [roles[role] for role in shared])
        row, used = dict[tuple[str, ...], int](), set(wanted)
        for at, key in enumerate(listed):
            if row.setdefault(key, at) != at:
                raise ModelError(f"{rewards.place(at)}: {listing(key)} stands on an earlier row too; delete one")
        if unused := [key for key in listed if key not in used]:
            warn(
                f"{len(unused):,} rewards match no transition, such as that of {listing(unused[0])}; "
                "check their spelling"
            )
        if unpaid := [key for key in wanted if key not in row]:
            warn(f"{len(unpaid):,} transitions have no reward in the table, such as {listing(unpaid[0])}; they pay 0")
        others = [at for at in range(len(rewards.header)) if at not in [found[role] for role in shared]]
        others, index = (
            [at for at in others if at == found["reward"] or rewards.has_numbers(at)],
            [row.get(key, -1) for key in wanted],
        )
        columns = [[*rewards.numbers(at).tolist(), 0.0] for at in others]
        header = [*table.header, *(rewards.header[at] for at in others)]
        return replace(
            table, header=header, columns=[*table.columns, *([each[at] for at in index] for each in columns)]
        )

    with naming(source, "the rewards"):
        return load_table(source, own, join, None, encoding, decimal)
