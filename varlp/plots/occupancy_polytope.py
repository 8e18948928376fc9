"""The occupancy polytope of a tiny model."""

from __future__ import annotations

import itertools
import math

import numpy as np

from varlp._util.arrays import Array
from varlp._util.types import Axes, UserInput
from varlp.errors import LimitError
from varlp.measures import Constraint, Frequency, Mean, Measure
from varlp.model import MDP
from varlp.plots.canvas import axes, literal
from varlp.problem import Scope
from varlp.results.certificate import Grid
from varlp.results.policy import StationaryPolicy
from varlp.search.any_start import require_start
from varlp.settings import family_of

MOST_POLICIES = 256


def _outline(points: Array) -> Array:
    """The convex hull in order, also of points on one line."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        return points[ConvexHull(points).vertices]
    except QhullError:
        return points[np.lexsort(points.T)]


def polytope(
    mdp: MDP,
    x: Measure | None = None,
    y: Measure | None = None,
    constraint: Constraint | None = None,
    start: UserInput = None,
    ax: Axes = None,
) -> Axes:
    """Draw the steady-state occupancy polytope of a tiny model. Its vertices are deterministic policies.

    Parameters
    ----------
    mdp : MDP
    x, y : Measure, optional
        Linear ones. By default x is the constraint's, or the frequency of one action, and y the mean reward.
    constraint : optional
        A linear one, which cuts the polytope.
    start : state or dict, optional
    ax : Axes, optional

    Returns
    -------
    Axes

    Raises
    ------
    LimitError
        If there are over 256 deterministic policies.

    Examples
    --------
    >>> varlp.plots.polytope(varlp.examples.maintenance()).get_ylabel()
    'Mean()'
    """
    options = [range(begin, end) for begin, end in zip(mdp.first_pair, mdp.first_pair[1:])]
    if math.prod(map(len, options)) > MOST_POLICIES:
        raise LimitError(
            f"this model has over {MOST_POLICIES} deterministic policies, too many to draw; use a smaller one"
        )
    scope = Scope.checked(mdp, None, None, start, None)
    family = family_of(mdp, scope)
    require_start(family)
    setting, deciding = family.setting(Grid(), 1), [state for state, pairs in enumerate(options) if len(pairs) > 1]
    if x is None:
        state = mdp.states[deciding[0] if deciding else 0]
        x = Frequency([state], [mdp.actions_in(state)[0]]) if constraint is None else constraint.measure
    y = Mean() if y is None else y
    choices = [np.array(pairs) for pairs in itertools.product(*options)]
    evaluations = [setting.evaluate(StationaryPolicy.of_pairs(mdp, pairs)) for pairs in choices]

    def measured(measure: Measure) -> Array:
        return np.array([each.expect(measure.pinned(mdp, None).cost(setting)) for each in evaluations])

    points, ax = np.column_stack((measured(x), measured(y))), axes(ax, str(x), str(y))
    ax.fill(*_outline(points).T, facecolor="0.92", edgecolor="0.4", label="all policies")
    if constraint is not None:
        excess = (measured(constraint.measure) - constraint.bound) * (-1 if constraint.relation == ">=" else 1)
        inside, outside = (
            each.ravel() for each in np.meshgrid(np.flatnonzero(excess <= 0), np.flatnonzero(excess > 0))
        )
        share = (excess[inside] / (excess[inside] - excess[outside]))[:, None]
        cut = points[inside] + share * (points[outside] - points[inside])
        if len(kept := cut if constraint.relation == "==" else np.vstack([cut, points[excess <= 0]])):
            ax.fill(*_outline(kept).T, color="C0", alpha=0.35, label=literal(constraint))
        if len(cut):
            ax.fill(*_outline(cut).T, fill=False, color="C3", linewidth=2, label="where it binds")
    ax.plot(
        *points.T,
        "o",
        color="black",
        markersize=5,
        label="deterministic: " + ", ".join(literal(mdp.states[s]) for s in deciding),
    )
    named = {tuple(point): pairs for point, pairs in zip(np.round(points, 9).tolist(), choices)}
    for place, pairs in named.items() if len(named) <= 16 else ():
        above = place[1] >= points[:, 1].mean()
        text = ", ".join(literal(mdp.actions[mdp.pair_action[pairs[state]]]) for state in deciding)
        ax.annotate(text, place, (0, 7 if above else -14), textcoords="offset points", ha="center", fontsize="small")
    ax.margins(0.15)
    ax.legend(fontsize="small")
    return ax
