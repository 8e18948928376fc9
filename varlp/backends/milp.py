"""The best deterministic stationary policy under constraints, by the HiGHS MILP solver.

A binary d(s,a) picks each state's action, and x ≤ d. That is a relaxation: x may weight the policy's closed classes as
it likes, where the start fixes them. So each solution's policy is evaluated, and cut off if it falls short.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, segment_argmin
from varlp._util.limits import MAX_MILP_PAIRS
from varlp.backends.answer import Answer
from varlp.backends.base import Task
from varlp.backends.whole_lp import WholeLP
from varlp.errors import LimitError, SolverError
from varlp.lp import highs
from varlp.lp.program import Block, LinearProgram
from varlp.lp.residuals import residuals_of
from varlp.model.graph import reachable
from varlp.results.policy import StationaryPolicy
from varlp.settings.evaluated import Evaluation
from varlp.settings.occupancy import pair_block, state_block
from varlp.settings.steady.balance_lp import SteadyOccupancy
from varlp.settings.steady.chain import indicator_matrix
from varlp.settings.steady.long_run import SteadySetting
from varlp.tolerances import LP_FIRST_ORDER, OPTIMALITY

MOST_CUTS = 300


def with_choices(program: LinearProgram, setting: SteadySetting, occupancy: SteadyOccupancy) -> LinearProgram:
    """The LP plus the binaries d, the rows x ≤ d, and a row for each state that makes it choose one action."""
    mdp = setting.mdp
    width = program.shape[1]
    used = len(occupancy.x_pairs)
    if mdp.n_pairs > MAX_MILP_PAIRS:
        raise LimitError(
            f"deterministic=True needs a binary for each of {mdp.n_pairs:,} pairs, "
            f"and the limit is {MAX_MILP_PAIRS:,}; "
            "allow a randomised policy, or use a smaller model"
        )
    grid = [
        [program.matrix, None],
        [sparse.eye_array(used, width), -indicator_matrix(occupancy.x_pairs, mdp.n_pairs)],
        [None, indicator_matrix(mdp.pair_state, mdp.n_states).T],
    ]
    return replace(
        program,
        cost=np.append(program.cost, np.zeros(mdp.n_pairs)),
        matrix=sparse.block_array(grid, format="csc"),
        relations=np.concatenate((program.relations, ["<="] * used, ["=="] * mdp.n_states)),
        rhs=np.concatenate((program.rhs, np.zeros(used), np.ones(mdp.n_states))),
        signs=np.ones(width + mdp.n_pairs, int),
        row_blocks=(
            *program.row_blocks,
            pair_block(mdp, "chosen", occupancy.x_pairs),
            state_block(mdp, "one_action"),
        ),
        column_blocks=(*program.column_blocks, pair_block(mdp, "d", np.arange(mdp.n_pairs))),
        integer=np.arange(width + mdp.n_pairs) >= width,
    )


def candidates(setting: SteadySetting, occupancy: SteadyOccupancy, x: Array) -> list[Array]:
    """The chosen pairs as they are, and with the states that x leaves out led to those that it uses."""
    mdp = setting.mdp
    choice = segment_argmin(-x[-mdp.n_pairs :], mdp.first_pair, mdp.pair_state)
    usage, transient = occupancy.split(x[: -mdp.n_pairs], LP_FIRST_ORDER)
    settled = np.bincount(mdp.pair_state, usage) > 0
    passing = np.bincount(mdp.pair_state, transient) > 0
    followed = np.where(passing & ~settled, segment_argmin(-transient, mdp.first_pair, mdp.pair_state), choice)
    return [choice, setting.network.components.router.lead(followed, settled | passing)]


def _cut_off(program: LinearProgram, setting: SteadySetting, choice: Array) -> LinearProgram:
    """With a row that rules out every policy which acts like this one wherever it can get to."""
    mdp = setting.mdp
    reached = choice[reachable(mdp.transitions.rows(choice), setting.start > 0)]
    cut = np.zeros((1, program.shape[1]))
    cut[0, reached - mdp.n_pairs] = 1
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, sparse.csr_array(cut)], format="csc"),
        relations=np.append(program.relations, "<="),
        rhs=np.append(program.rhs, len(reached) - 1),
        row_blocks=(*program.row_blocks, Block("cut", 1)),
    )


def solve_deterministic(task: Task) -> Answer:
    """Solve, evaluate and cut until the best policy so far is as good as the MILP's bound."""
    setting = task.setting
    effort = task.effort
    occupancy, program = WholeLP.of(task, compact=False)
    assert isinstance(setting, SteadySetting) and isinstance(occupancy, SteadyOccupancy)
    program = with_choices(program, setting, occupancy)
    effort.rows, effort.columns = program.shape
    effort.method = "highs MILP"
    best: Evaluation | None = None
    value = math.inf
    for _ in range(MOST_CUTS):
        with effort.solving():
            result = highs.solve(program, task.solver_options)
        if result is None:
            break
        effort.iterations += result.iterations
        task.record(residuals_of(program, result), rescued=False)  # if it is wrong, nothing stands in for it
        choices = candidates(setting, occupancy, result.x)
        for choice in choices:
            found = setting.evaluate(StationaryPolicy.of_pairs(setting.mdp, choice))
            is_allowed = not task.rows.broken(found) and not setting.depends_on_start(found.policy)
            if is_allowed and found.expect(task.cost) < value:
                best = found
                value = found.expect(task.cost)
        if value <= result.objective + OPTIMALITY * task.cost.largest_coefficient:
            break
        program = _cut_off(program, setting, choices[0])
    else:
        raise SolverError(
            f"deterministic=True cannot be proven here: after {MOST_CUTS} cuts the MILP still spreads its flow over "
            "closed classes as no deterministic policy does; allow a randomised policy or a mixture"
        )
    proof = replace(task.rows.no_proof(), claimed=value)
    return Answer(task.cost, value, proof, effort, None if best is None else lambda: best, has_prices=False)
