"""What X is, and dynamic programming on it: in steady state, over a horizon, or until a goal."""

from __future__ import annotations

from varlp.model import MDP
from varlp.problem import Scope
from varlp.settings.base import Family
from varlp.settings.goal.budgeted import GoalFamily
from varlp.settings.horizon.augmented import HorizonFamily
from varlp.settings.steady.long_run import SteadyFamily

FAMILIES: dict[str, type[Family]] = {"steady": SteadyFamily, "horizon": HorizonFamily, "goal": GoalFamily}


def family_of(mdp: MDP, scope: Scope, by_stage: bool = False, thin: float = 0.1, engine: str = "") -> Family:
    """The settings of a model and scope in standard form. The arguments are those of `Family`."""
    return scope.choose(FAMILIES)(mdp, scope, by_stage, thin, engine)
