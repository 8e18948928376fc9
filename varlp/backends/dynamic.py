"""An inner problem without rows, by dynamic programming."""

from __future__ import annotations

from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.measures.rows import Proof
from varlp.settings.base import Cheapest


def from_cheapest(task: Task, found: Cheapest) -> Answer:
    return Answer(
        task.cost,
        found.bound,
        Proof(task.rows.no_proof().multipliers, found.potentials),
        task.effort,
        evaluate=lambda: task.setting.evaluate(found.policy),
        build_policy=lambda: found.policy,
        estimate=found.estimate,
        guaranteed=found.guaranteed,
    )


def by_dynamic_programming(task: Task, name: str = "dp") -> Answer:
    """It ignores the rows, but not `never`, which the caller has seen can be avoided."""
    found = task.setting.cheapest(task.cost, task.rows.never)
    assert found is not None
    task.effort.method += name
    return from_cheapest(task, found)
