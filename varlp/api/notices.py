"""Warnings about answers that are right, but may not be what was wanted."""

from __future__ import annotations

import numpy as np

from varlp.api.workspace import Workspace
from varlp.backends import Method
from varlp.errors import listing, warn
from varlp.model.graph import reachable
from varlp.model.mdp import labels_at
from varlp.results.solution import Solution
from varlp.settings.grids import DEFAULT_GAP
from varlp.settings.horizon.augmented import HorizonFamily
from varlp.tolerances import POLICY_SUM

UNFINISHED_FOR_A_MEAN = 0.01


def warn_if_wide(solution: Solution, method: Method) -> None:
    low, high = solution.bounds
    reached = f"the bracket [{low:.10g}, {high:.10g}] has a gap of {solution.gap:.2%}"
    if method.resolution is not None or solution.gap <= (DEFAULT_GAP if method.gap is None else method.gap):
        return
    if solution.gap == np.inf and np.isfinite(high - low):
        warn(f"the bracket [{low:.10g}, {high:.10g}] has no relative gap, since the value and X's spread are both 0")
    elif solution.resolution is None:
        warn(f"{reached}, and no narrower one could be proven; the policy is sure to reach the value")
    elif method.gap is None:
        warn(
            f"{reached}, since a narrower one would take too long; pass gap={DEFAULT_GAP} (--gap) to wait for it, "
            f"or gap={1.1 * solution.gap:.2g} to accept this one"
        )
    else:
        warn(
            f"{reached}, not the {method.gap:.2%} asked for, which is past the limits of time or size; "
            "ask for a wider gap"
        )


def warn_if_runs_end(space: Workspace, solution: Solution) -> None:
    """A model with absorbing states is usually about what happens on the way to them."""
    mdp, problem, found = space.mdp, solution.problem, space.bracket
    scope = problem.scope
    if found is None or found.last.answer is None or mdp.stages or not (scope.steady or scope.horizon):
        return
    ends = scope.goal_mask(mdp) if scope.until else mdp.absorbing
    if not ends.any() or ends.all() or (scope.start is not None and ends[mdp.start_vector(scope.start) > 0].all()):
        return
    named = listing(labels_at(mdp.states, np.flatnonzero(ends)), 3)
    if scope.steady:
        if found.last.answer.evaluation.usage @ ends[mdp.pair_state] >= 1 - POLICY_SUM:
            warn(
                f"in the long run this policy is always in an absorbing state ({named}), so the steady-state answer "
                "describes only that; for the total on the way there, pass until= (--until)"
            )
        return
    family = space.prepare(problem).family
    everything = mdp.transitions.adjacency(np.ones(mdp.n_pairs, bool))
    if (
        not isinstance(family, HorizonFamily)
        or not reachable(everything, mdp.start_vector(scope.start) > 0)[ends].any()
    ):
        return
    by_state = found.last.answer.evaluation.usage[family.stages.final]  # discounted, as a later reward would be
    running = float(by_state.reshape(mdp.n_states, -1).sum(axis=1) @ ~ends)
    if running > (problem.thinnest_tail if problem.follows_total else UNFINISHED_FOR_A_MEAN) * (1 + POLICY_SUM):
        what = "arrived at the goal" if scope.until else f"reached an absorbing state ({named})"
        remedy = (
            "leave the horizon out, and keep until=" if scope.until else "pass until= (--until) in place of the horizon"
        )
        warn(
            f"after {scope.horizon:,} steps, "
            f"{running / (scope.factor ** (scope.horizon or 0)):.1%} of runs have not {what}, and X is "
            f"only their total so far; for the total until they do, {remedy}"
        )
