"""The solution's policy beside the best-mean policy and the user's."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

from varlp._util.types import Frame, UserInput
from varlp.api.evaluation import comparison, follow, usual_measures
from varlp.api.workspace import Workspace
from varlp.backends import Method
from varlp.errors import ModelError, NoFiniteOptimum
from varlp.measures import Mean, Measure
from varlp.measures.of_distribution import OfDistribution
from varlp.model import MDP
from varlp.problem import Problem
from varlp.results.in_words import Wording, figure
from varlp.results.solution import Solution

RECOMMENDED, BEST_MEAN = "recommended", "best on average"


class Rivals:
    def __init__(self, mdp: MDP, solution: Solution, against: Mapping[str, UserInput] | None = None) -> None:
        if against is not None and not isinstance(against, Mapping):
            raise ModelError("against is a dict of policies by name, such as {'today': rule}; give each a name")
        problem, self._solution, self.wording = solution.problem, solution, Wording(solution, mdp.reward_name)
        self.quantity = problem.quantity
        sense = "max" if (solution.policy.components[0][1].direction or problem.sign) > 0 else "min"
        policies: dict[str, UserInput] = {RECOMMENDED: solution}
        with contextlib.suppress(NoFiniteOptimum):  # no policy surely arrives, so none has a mean
            policies[BEST_MEAN] = Workspace(mdp, Method()).solve(
                Problem.checked(mdp, Mean(self.quantity), sense, problem.scope)
            )
        policies |= {
            f"{name} (yours)" if name in policies else str(name): each for name, each in (against or {}).items()
        }
        usual = usual_measures(mdp, problem, sense).values()
        wanted = [
            problem.objective,
            Mean(self.quantity),
            *(each.on(self.quantity) if isinstance(each, OfDistribution) else each for each in usual),
        ]
        self.measures: dict[str, Measure] = {}
        for measure in (*wanted, *(each.measure for each in problem.constraints.values())):
            self.measures.setdefault(measure.in_words(self.wording.subject), measure.pinned(mdp, problem.scope.horizon))
        self.followed = {
            name: follow(mdp, problem.scope, each, self.measures.values(), None, None, sense)
            for name, each in policies.items()
        }

    def table(self) -> Frame:
        return comparison(self.followed, self.measures)

    def price_of_safety(self) -> str:
        if BEST_MEAN not in self.followed:
            return "No policy is sure to arrive, so none has a finite average to compare with."
        problem, mean = self._solution.problem, Mean(self.quantity)
        ours, theirs = (
            [sum(self.followed[name].range_of(each)) / 2 for each in (mean, problem.objective)]
            for name in (RECOMMENDED, BEST_MEAN)
        )
        if figure(ours[0]) == figure(theirs[0]):
            return "Safety costs nothing here: the recommended policy is also the best on average."
        lost, gained = abs(ours[0] - theirs[0]), problem.sign * (ours[1] - theirs[1])
        share = f" ({lost / abs(theirs[0]):.1%})" if theirs[0] else ""
        text = (
            f"Safety costs {figure(lost, digits=3)}{share} in {mean.in_words(self.wording.subject)}, "
            "against the policy that is best on average"
        )
        text += " and ignores the limits." if problem.constraints else "."
        goal = problem.objective.in_words(self.wording.subject)
        return text + (f" In return, the {goal} is better by about {figure(gained, digits=3)}." if gained > 0 else "")
