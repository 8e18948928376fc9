"""The whole inner LP: a setting's flow constraints, with the cost and the user's rows on top."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array
from varlp._util.limits import LP_BYTES_PER_ENTRY, check_memory
from varlp._util.types import UserInput
from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.method_choice import FEW_ROWS
from varlp.errors import ModelError
from varlp.lp.program import Block, LinearProgram, Result
from varlp.measures import Measure
from varlp.measures.costs import Cost
from varlp.measures.rows import Proof, Rows
from varlp.results.policy import hardened
from varlp.settings.base import Setting, Unbounded
from varlp.settings.occupancy import Occupancy
from varlp.tolerances import OPTIMALITY


def occupancy_for(setting: Setting, cost: Cost, rows: Rows, compact: bool = False) -> Occupancy:
    payoff = cost.payoff + rows.payoff
    entries = setting.lp_entries(payoff, compact)
    if entries == math.inf:
        raise ModelError(
            "this total has no finite LP: its cycles have both signs, or every run starts in the goal; "
            "use backend='highs', or give a horizon"
        )
    what = f"the whole LP, with up to {entries:,.0f} non-zeros,"
    check_memory(LP_BYTES_PER_ENTRY * entries, what, "use backend='highs', which decomposes it")
    return setting.occupancy(payoff, rows.never, compact)


def whole_program(occupancy: Occupancy, cost: Cost, rows: Rows, sense: str = "min") -> LinearProgram:
    """With sense "max" the objective is -cost. Each row is written the way its constraint was."""
    flip, signs, matrix = 1.0 if sense == "min" else -1.0, row_signs(rows), occupancy.matrix
    if rows.rows:
        extra = [sparse.csr_array(sign * occupancy.coefficients(row.cost)[None]) for sign, row in zip(signs, rows.rows)]
        matrix = sparse.vstack([matrix, *extra], format="csc")
    relations = np.where(rows.equality, "==", np.where(signs > 0, "<=", ">="))
    return LinearProgram(
        sense,
        flip * occupancy.coefficients(cost) + 0.0,
        matrix,
        np.concatenate((np.full(len(occupancy.rhs), "=="), relations)),
        np.concatenate((occupancy.rhs, signs * (rows.rhs - [occupancy.constant(row.cost) for row in rows.rows]))),
        np.ones(matrix.shape[1], int),
        occupancy.row_blocks + tuple(Block(row.name, 1, dual_name=f"price of {row.name}") for row in rows.rows),
        occupancy.column_blocks,
        flip * occupancy.constant(cost) + 0.0,
    )


def row_signs(rows: Rows) -> Array:
    return np.array(
        [np.sign(row.cost.payoff.indicators[0].weight) if row.of_quantile else row.sign for row in rows.rows], float
    )


def pricer(
    setting: Setting, occupancy: Occupancy, width: int, restate: Callable[[Measure], Measure]
) -> Callable[[UserInput], tuple[Array, float]]:
    """A user's linear measure as coefficients on `width` columns, and a constant."""

    def price(measure: UserInput) -> tuple[Array, float]:
        if not isinstance(measure, Measure):
            raise ModelError(f"{measure!r} is not a measure; give one such as Mean('wear') or Frequency(actions='run')")
        if not measure.is_linear:
            raise ModelError(f"{measure} is not linear in the occupancy measure; put it in subject_to instead")
        restated = restate(measure)
        cost = None if restated.follows_total and not setting.follows_x else restated.cost(setting)
        if cost is None or not occupancy.prices(cost.payoff):
            raise ModelError(f"this LP merges the totals that {measure} tells apart; put it in subject_to instead")
        coefficients = occupancy.coefficients(cost)
        return np.pad(coefficients, (0, width - len(coefficients))), occupancy.constant(cost)

    return price


def build(task: Task, compact: bool) -> tuple[Occupancy, LinearProgram]:
    with task.effort.timing("build_seconds"):
        occupancy = occupancy_for(task.setting, task.cost, task.rows, compact)
        program = whole_program(occupancy, task.cost, task.rows)
    task.effort.rows, task.effort.columns = program.shape
    return occupancy, program


def recovered(task: Task, occupancy: Occupancy, result: Result) -> Answer:
    """A solver's solution as an evaluated policy and a checked bound. Its own numbers are not trusted."""
    rows, cost, hooked = task.rows, task.cost, task.method.hook is not None
    task.effort.iterations += result.iterations
    indifferent = not hooked and all(each.per_use is None for each in (cost, *(row.cost for row in rows.rows)))
    policy = occupancy.policy(result.x, indifferent)
    evaluation = task.setting.evaluate(policy if rows.rows or hooked else hardened(policy))
    if result.duals is None:
        return Answer(cost, -math.inf, rows.no_proof(), task.effort, lambda: evaluation, has_prices=False)
    flow_duals, row_duals = np.split(result.duals, [len(occupancy.rhs)])
    multipliers = -row_signs(rows) * row_duals
    proof = Proof(np.where(rows.equality, multipliers, np.maximum(multipliers, 0.0)), occupancy.potentials(flow_duals))
    try:
        bound = -math.inf if hooked else rows.proven(task.setting, cost, proof)
    except Unbounded:
        bound = -math.inf
    return Answer(cost, bound, proof, task.effort, lambda: evaluation)


def is_decided(task: Task, answer: Answer) -> bool:
    return task.met is None or bool(task.met(answer.value)) or not task.met(answer.bound)


def is_precise(task: Task, answer: Answer) -> bool:
    """Whether a recovered answer needs no refinement."""
    few = len(task.rows.rows) <= FEW_ROWS
    meets = task.rows.met_cleanly(answer.evaluation) if few else not task.rows.broken(answer.evaluation)
    allowed = task.cost.gap_allowed(answer.value) + OPTIMALITY * task.scale
    return meets and is_decided(task, answer) and answer.value - answer.bound <= allowed
