"""What X is, and dynamic programming on it: in steady state, over a horizon, or until a goal."""

from __future__ import annotations

from varlp.model import MDP
from varlp.problem import Kind, Scope
from varlp.problem.statement import USUAL_TAIL
from varlp.settings.base import Engine, Family
from varlp.settings.goal.budgeted import GoalFamily
from varlp.settings.horizon.augmented import HorizonFamily
from varlp.settings.steady.long_run import SteadyFamily

FAMILIES: dict[Kind, type[Family]] = {Kind.STEADY: SteadyFamily, Kind.HORIZON: HorizonFamily, Kind.GOAL: GoalFamily}


def family_of(
    mdp: MDP,
    scope: Scope,
    *,
    by_stage: bool = False,
    thin: float = USUAL_TAIL,
    engine: Engine = Engine.BACKWARD_INDUCTION,
) -> Family:
    """The settings of a model and scope in standard form. The arguments are those of `Family`."""
    return FAMILIES[scope.kind](mdp, scope, by_stage=by_stage, thin=thin, engine=engine)
