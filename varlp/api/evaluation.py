"""What a given policy does, computed and not sampled."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from varlp._util import clock
from varlp._util.display import data_frame
from varlp._util.progress import Progress
from varlp._util.types import Frame, UserInput
from varlp.api.following import FollowedPolicy
from varlp.api.options import documenting_options
from varlp.backends.base import check_precision
from varlp.errors import ModelError
from varlp.measures import ConditionalValueAtRisk, Mean, Measure, ValueAtRisk
from varlp.measures.of_distribution import checked_of, named_quantity
from varlp.model import MDP
from varlp.problem import Problem, Scope
from varlp.problem.statement import SENSES
from varlp.results.distribution import Distribution
from varlp.results.policy import Policy
from varlp.results.solution import Solution
from varlp.tolerances import complement

USUAL_ALPHA = 0.05


@documenting_options
def evaluate(
    mdp: MDP,
    policy: UserInput,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    until: UserInput = None,
    start: UserInput = None,
    terminal_reward: UserInput = None,
    of: str | None = None,
    sense: str | None = None,
    gap: float | None = None,
    resolution: float | None = None,
) -> Distribution:
    """Compute the distribution of X under any policy.

    Parameters
    ----------
    mdp : MDP
    policy : Policy, Solution, dict, list, array, function, DataFrame or path
        {state: action}; {state: {action: probability}}; an action for each state; an (S, A) array of probabilities;
        a function of (state), (state, stage) or (state, stage, accumulated) that returns an action or such a dict; or
        a look-up table as varlp writes it.
    ...
    of : str, optional
        A quantity to report in place of the reward. The policy still acts on the total that it was solved for.
    sense : {"max", "min"}, optional
        Whether high or low totals are good, which says at which end the runs that never arrive are listed. The default
        is the sense that the policy was solved in, or else the end towards which the total heads.
    gap : float, optional
        How wide the `rounding` may be, as a share of the larger of the median and the spread. The default aims at
        0.002, and at an exact distribution where that is cheap.
    resolution : float, optional
        The step to which values are rounded, in place of `gap`.

    Returns
    -------
    Distribution

    Raises
    ------
    ModelError
        If the policy does not fit the model, or an argument is wrong.
    LimitError
        If the distribution is too large.

    Examples
    --------
    >>> machine, rule = varlp.examples.maintenance(), {"good": "ease", "worn": "service"}
    >>> varlp.evaluate(machine, rule, horizon=2, start="good", of="labour").mean()
    0.125
    """
    scope = Scope.checked(mdp, horizon, discount, start, terminal_reward, until)
    check_precision(resolution, gap)
    return FollowedPolicy(mdp, scope, policy, resolution, gap, sense).distribution(quantity_of(mdp, of))


def quantity_of(mdp: MDP, of: UserInput) -> str | None:
    return named_quantity(mdp, checked_of(of))


@documenting_options
def assess(
    mdp: MDP,
    policies: UserInput,
    measures: Mapping[str, Measure] | Iterable[Measure] | Measure | None = None,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    until: UserInput = None,
    start: UserInput = None,
    terminal_reward: UserInput = None,
    sense: str | None = None,
    gap: float | None = None,
    resolution: float | None = None,
    time_limit: float | None = None,
    progress: Progress = None,
) -> Frame:
    """Compare policies by measures of any quantity. The figures are computed, not sampled.

    Parameters
    ----------
    mdp : MDP
    policies : dict
        By name: solutions, or policies in any form that `evaluate` takes. If no keyword says what X is, it is what the
        first solution among them was solved for.
    measures : dict, list or Measure, optional
        A dict gives them names. The default is the mean, VaR and CVaR of the reward, and each quantity's mean.
    ...
    sense : {"max", "min"}, optional
        Whether high or low totals are good. It picks the default measures' tail, and is otherwise as in `evaluate`.
    gap, resolution : float, optional
        As in `evaluate`.

    Returns
    -------
    DataFrame
        A row for each policy, and a column for each measure. Where rewards were rounded, that holds the middle of a
        proven range, whose ends are in further columns "NAME low" and "NAME high".

    Raises
    ------
    ModelError
        If a policy or a measure does not fit the model.
    LimitError
        If a distribution is too large, or time ran out.

    Examples
    --------
    >>> machine = varlp.examples.maintenance()
    >>> rules = {"gentle": {"good": "ease", "worn": "service"}, "hard": {"good": "push", "worn": "push"}}
    >>> varlp.assess(machine, rules, {"profit": varlp.Mean(), "hours": varlp.Mean("labour")}, horizon=3, start="good")
            profit     hours
    gentle  16.125  0.234375
    hard    25.750  0.750000
    """
    named = _named_policies(mdp, policies)
    solved = next((each.problem for each in named.values() if isinstance(each, Solution)), None)
    given = {
        "horizon": horizon,
        "discount": discount,
        "start": start,
        "terminal_reward": terminal_reward,
        "until": until,
    }
    if solved is not None and horizon is None and discount is None and until is None:
        given = solved.scope.keywords() | {name: value for name, value in given.items() if value is not None}
    scope = Scope.checked(mdp, **given)
    check_precision(resolution, gap)
    chosen = usual_measures(mdp, solved, sense) if measures is None else _named_measures(measures)
    pinned = {name: measure.pinned(mdp, scope.horizon) for name, measure in chosen.items()}
    with clock.running(time_limit, progress):
        followed = {
            name: follow(mdp, scope, policy, pinned.values(), resolution, gap, sense) for name, policy in named.items()
        }
        return comparison(followed, pinned)


def follow(
    mdp: MDP, scope: Scope, policy: UserInput, measures: Iterable[Measure], *options: UserInput
) -> FollowedPolicy:
    """The policy, ready for these pinned measures. The `options` are resolution, gap and sense."""
    problems = [Problem(measure, "max", scope) for measure in measures]
    thin, by_stage = min(each.thinnest_tail for each in problems), any(each.counts_stages for each in problems)
    return FollowedPolicy(mdp, scope, policy, *options, thin=thin, by_stage=by_stage)  # type: ignore[misc]


def comparison(followed: Mapping[str, FollowedPolicy], measures: Mapping[str, Measure]) -> Frame:
    columns, ranges = {}, dict[str, UserInput]()
    for name, measure in measures.items():
        low, high = np.array([each.range_of(measure) for each in followed.values()]).T
        columns[name] = np.where(
            np.isfinite(low) == np.isfinite(high), low / 2 + high / 2, np.where(np.isfinite(low), low, high)
        )
        ranges |= {} if np.array_equal(low, high) else {f"{name} low": low, f"{name} high": high}
    return data_frame(columns | ranges, index=list(followed))


def usual_measures(mdp: MDP, solved: Problem | None, sense: str | None = None) -> dict[str, Measure]:
    """The tails are at the solved problem's level, if it has one."""
    low_is_good = mdp.reward_name == "cost" if solved is None else solved.direction(mdp) < 0
    low_is_good = low_is_good if sense is None else SENSES.get(sense) == "min"
    alpha = complement(USUAL_ALPHA) if low_is_good else USUAL_ALPHA
    levels = [] if solved is None else [level for level in solved.needs.alphas if 0 < level < 1]
    alpha = next(iter(levels), alpha)
    tails = {
        f"VaR {alpha:g}": ValueAtRisk(alpha),
        f"CVaR {alpha:g}": ConditionalValueAtRisk(alpha, "upper" if low_is_good else "lower"),
    }
    quantities = [name for name in mdp.quantities if not (mdp.is_estimated and name == "observations")]
    return {"mean": Mean(), **tails, **{f"mean {name}": Mean(name) for name in quantities}}


def _named_policies(mdp: MDP, policies: UserInput) -> dict[str, UserInput]:
    if isinstance(policies, Mapping) and not policies:
        raise ModelError("there is no policy to assess; give a dict of them by name")
    is_rule = isinstance(policies, Mapping) and all(
        mdp.has_state(key) and (isinstance(value, Hashable) and value in mdp.actions) for key, value in policies.items()
    )
    if isinstance(policies, Mapping) and not is_rule:
        return dict(policies)
    if isinstance(policies, list) and policies and all(isinstance(each, Solution | Policy) for each in policies):
        return {f"policy {number}": each for number, each in enumerate(policies, 1)}
    return {"policy": policies}


def _named_measures(measures: UserInput) -> dict[str, Measure]:
    listed = [measures] if isinstance(measures, Measure | str) or not isinstance(measures, Iterable) else measures
    named: dict[str, UserInput] = (
        dict(listed) if isinstance(listed, Mapping) else {str(measure): measure for measure in listed}
    )
    for name, measure in named.items() or [("none", None)]:
        if not isinstance(measure, Measure):
            raise ModelError(
                f"the measure {name!r} is a {type(measure).__name__}; give one such as Mean() or ValueAtRisk(0.1)"
            )
    return named
