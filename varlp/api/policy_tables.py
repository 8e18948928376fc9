"""Look-up tables for people: only what runs reach, and with the model's state variables."""

from __future__ import annotations

import numpy as np

from varlp._util.arrays import Array, changes
from varlp._util.display import data_frame
from varlp._util.types import Frame
from varlp.api.following import FollowedPolicy
from varlp.api.reach import Reach, reach_of
from varlp.api.verification import require_solution
from varlp.errors import ModelError
from varlp.io.solution_tables import deployable_table
from varlp.model import MDP
from varlp.model.mdp import labels_at
from varlp.results.policy import HistoryPolicy, StationaryPolicy
from varlp.results.solution import Solution
from varlp.settings.base import TotalFamily

FEW_EXCEPTIONS = 0.7  # of the reached rows: the most that a usual rule and its exceptions may come to


def policy_table(mdp: MDP, solution: Solution, *, compact: bool = False, variables: bool = False) -> Frame:
    """Give a solution's look-up table, which `evaluate` and `assess` read back.

    Parameters
    ----------
    mdp : MDP
    solution : Solution
    compact : bool, default False
        Keep only the rows that runs reach, and add the column `reached`: the probability of using the row. Without a
        horizon that is its share of the time, or until a goal its expected uses. If few rows differ from the best-mean
        policy, the column `rule` marks that policy's rows as "usual", each from `stage` to `last_stage`, and the
        others as "exception".
    variables : bool, default False
        Add a column for each state variable of a Storm or PRISM model.

    Returns
    -------
    DataFrame

    Raises
    ------
    ModelError
        If the solution does not fit the model, or the model has no state variables.

    Examples
    --------
    >>> machine = varlp.examples.maintenance()
    >>> best = varlp.maximize(machine, varlp.ValueAtRisk(0.1), horizon=2, start="good")
    >>> varlp.policy_table(machine, best, compact=True)[["stage", "state", "action", "reached"]].values.tolist()
    [[0, 'good', 'push', 1.0], [1, 'good', 'push', 0.5], [1, 'worn', 'push', 0.5]]
    """
    require_solution(mdp, solution)
    table = deployable_table(solution.policy)
    if compact:
        table = _compact(
            mdp
            if solution.policy.states == mdp.states
            else mdp.reordered(solution.policy.states, solution.policy.actions),
            solution,
            table,
        )
    if variables and not mdp.parts.variables:
        raise ModelError(
            "the model has no state variables; export it with its .sta file, or from Storm with state valuations"
        )
    states, after = (
        mdp.state_indices(table["state"], "state") if variables else None,
        table.columns.get_loc("state") + 1,
    )
    for name, values in reversed(mdp.parts.variables.items()) if variables else ():
        table.insert(after, f"variable {name}" if name.lower() in _RESERVED or name in table else name, values[states])
    return table


_RESERVED = {"state", "action", "stage", "last_stage", "probability", "component", "weight", "rule", "reached"}


def _compact(mdp: MDP, solution: Solution, table: Frame) -> Frame:
    reaches, policy = reach_of(mdp, solution), solution.policy
    table["reached"] = np.concatenate([weight * each.uses for (weight, _), each in zip(policy.components, reaches)])
    needed = np.concatenate([each.needed for each in reaches])
    if isinstance(policy, HistoryPolicy) and policy.follows_total:
        usual, agrees = _usual_rows(mdp, solution, reaches[0])
        if len(usual) + (needed & ~agrees).sum() <= FEW_EXCEPTIONS * needed.sum():
            import pandas

            exceptions = table[needed & ~agrees].assign(rule="exception")
            if "stage" in table:
                exceptions.insert(1, "last_stage", exceptions["stage"])
            same = {name: table[name].iloc[0] for name in ("accumulated_of", "rounded_to") if name in table}
            columns = ["rule", *exceptions.columns[:-1]]
            ends = dict(zip([name for name in columns if name.startswith("accumulated_")], (-np.inf, np.inf)))
            return pandas.concat([usual.assign(**ends, **same)[columns], exceptions[columns]], ignore_index=True)
    return table[needed].reset_index(drop=True)


def _usual_rows(mdp: MDP, solution: Solution, reach: Reach) -> tuple[Frame, Array]:
    """The best-mean rule, with a row for each run of stages; and which of the policy's rows agree with it."""
    _, family, _ = FollowedPolicy(mdp, solution.problem.scope, solution).for_quantity(None)
    assert isinstance(family, TotalFamily)
    best, stages = family.best_mean_policy(solution.policy.direction or 1), range(int(reach.stage.max()) + 1)
    assert isinstance(best, StationaryPolicy | HistoryPolicy)
    action = np.array(
        [(best.rules_at(stage) if isinstance(best, HistoryPolicy) else best.rules).action for stage in stages]
    ).T
    agrees = (action[reach.rules.state, reach.stage] == reach.rules.action) & (reach.rules.weight == 1)
    state, stage = np.indices(action.shape).reshape(2, -1)
    begins = changes(state, action.ravel())
    run = (np.cumsum(begins) - 1)[reach.rules.state * len(stages) + reach.stage]
    rows: dict[str, object] = {
        "rule": "usual",
        "stage": stage[begins],
        "last_stage": stage[np.roll(begins, -1)],
        "state": labels_at(mdp.states, state[begins]),
    }
    rows |= {
        "action": labels_at(mdp.actions, action.ravel()[begins]),
        "probability": 1.0,
        "reached": np.bincount(run, reach.uses * agrees),
    }
    return data_frame(rows)[np.bincount(run, reach.needed) > 0], agrees
