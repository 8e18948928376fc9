"""A constrained inner problem by decomposition: the columns are whole policies, and dynamic programming prices."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from varlp._util.arrays import Array
from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.dynamic import by_dynamic_programming
from varlp.lp.decomposition import Decomposition, Master, Priced, Stalled
from varlp.measures.pricing import Potentials
from varlp.measures.rows import Proof
from varlp.settings.base import Unbounded
from varlp.settings.evaluated import Evaluation, mixture
from varlp.tolerances import ROUGHLY

POOL_SIZE = 40  # policies carried from one inner problem to the next


def by_decomposition(task: Task, options: Mapping[str, object], most_rounds: float = math.inf) -> Answer:
    """`options` are HiGHS's, for the master. Raises Stalled after `most_rounds`, or if a price pays for a cycle."""
    setting, rows, cost, effort = task.setting, task.rows, task.cost, task.effort
    if not rows.rows:
        return by_dynamic_programming(task)
    columns = [each for each in setting.pool if rows.never is None or each.expect(rows.never) == 0]

    def point(evaluation: Evaluation) -> Array:
        return np.array([evaluation.expect(each) for each in (cost, *(row.cost for row in rows.rows))])

    def oracle(weight: float, multipliers: Array) -> Priced[Potentials | None]:
        try:
            found = setting.cheapest(rows.lagrangian(cost, multipliers, weight), rows.never)
        except Unbounded as cycle:
            raise Stalled(
                "circling pays, by the rewards or by a constraint, and only a whole LP can price that"
            ) from cycle
        assert found is not None  # the caller has seen that `never` can be avoided

        def evaluated() -> Array:
            columns.append(setting.evaluate(found.policy))
            return point(columns[-1])

        return Priced(found.bound, found.potentials, evaluated)

    def settled(value: float, bound: float) -> bool:
        decided = not task.thorough and task.met is not None and task.met(value) == task.met(bound)
        return decided and value - bound <= ROUGHLY * max(abs(value), task.scale)

    master = Master([point(each) for each in columns], rows.rhs, rows.equality, task.scale, options)
    try:
        found = Decomposition(master, oracle, task.guess, task.gap).run(settled, most_rounds)
    finally:
        effort.iterations += master.iterations
        effort.solver_seconds += master.solver_seconds
    effort.method += "decomposition, stopped once decided" if found.stopped_early else "decomposition"
    if not effort.rows:
        effort.rows, effort.columns = len(rows.rows) + 1, len(master.points)
    if found.weights is None:
        return Answer(cost, math.inf, Proof(found.multipliers, found.witness, infeasible=True), effort)
    used = [(float(weight), each) for weight, each in zip(found.weights, columns) if weight > 0]
    setting.pool[:] = {id(each): each for each in [*columns[-POOL_SIZE:], *(each for _, each in used)]}.values()
    proof = Proof(found.multipliers, found.witness)
    return Answer(cost, found.bound, proof, effort, lambda: mixture(used), stopped_early=found.stopped_early)
