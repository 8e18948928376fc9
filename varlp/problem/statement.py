"""The objective and the constraints, checked once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from varlp._util.types import UserInput
from varlp.errors import ModelError, unknown
from varlp.measures import Constraint, Measure
from varlp.model import MDP
from varlp.problem.scope import Scope
from varlp.tolerances import complement

SENSES = {"max": "max", "maximize": "max", "maximise": "max", "min": "min", "minimize": "min", "minimise": "min"}
USUAL_TAIL = 0.1


@dataclass(frozen=True, eq=False)
class Problem:
    objective: Measure
    sense: str
    scope: Scope
    constraints: dict[str, Constraint] = field(default_factory=dict)
    then: Measure | None = None
    deterministic: bool = False

    @classmethod
    def checked(
        cls,
        mdp: MDP,
        objective: UserInput,
        sense: UserInput,
        scope: Scope,
        subject_to: UserInput = None,
        then: UserInput = None,
        deterministic: bool = False,
    ) -> Problem:
        if sense not in SENSES:
            raise unknown("sense", sense, ("max", "min"))
        if not isinstance(objective, Measure):
            raise ModelError(f"the objective is {objective!r}; give a measure, such as ValueAtRisk(0.1) or Mean()")
        objective.check_direction(-1 if SENSES[sense] == "max" else 1)
        if then is not None and not (isinstance(then, Measure) and then.is_linear):
            raise ModelError(f"then is {then!r}; give a linear measure, such as Mean()")
        if deterministic and not scope.steady:
            raise ModelError(
                "deterministic=True is for steady state only: over a horizon the MILP is too large to prove; "
                "leave it out"
            )
        asked = cls(objective, SENSES[sense], scope, _named(subject_to), then, bool(deterministic))
        return asked.with_measures(lambda measure: measure.pinned(mdp, scope.horizon))

    def with_measures(self, change: UserInput) -> Problem:
        constraints = {name: replace(each, measure=change(each.measure)) for name, each in self.constraints.items()}
        then = None if self.then is None else change(self.then)
        return replace(self, objective=change(self.objective), constraints=constraints, then=then)

    @property
    def sign(self) -> int:
        return 1 if self.sense == "max" else -1

    def weighted_measures(self) -> Iterator[tuple[int, Measure]]:
        """Each measure, with +1 if more of it is wanted and -1 if less. The objective comes first."""
        yield self.sign, self.objective
        yield from ((-each.sign, each.measure) for each in self.constraints.values())
        if self.then is not None:
            yield self.sign, self.then

    def terms(self) -> list[Measure]:
        return [term for _, measure in self.weighted_measures() for _, term in measure.terms()]

    def direction(self, mdp: MDP) -> int:
        """+1 if high values of X are wanted, and -1 if low ones."""
        trends = (sign * measure.trend(mdp) for sign, measure in self.weighted_measures())
        return next(
            filter(None, trends), -1 if mdp.reward_name == "cost" or self.scope.kind == "goal" and self.sign < 0 else 1
        )

    @property
    def follows_total(self) -> bool:
        """Whether the distribution of X matters, rather than means and frequencies alone."""
        return any(term.follows_total for term in self.terms())

    @property
    def counts_stages(self) -> bool:
        return any(getattr(term, "counts_stages", False) for term in self.terms())

    @property
    def thinnest_tail(self) -> float:
        """The smallest probability that matters. It is 0 where what is merely possible does."""
        levels = [alpha for term in self.terms() if (alpha := getattr(term, "alpha", None)) is not None]
        levels += [each.bound for each in self.constraints.values() if hasattr(each.measure, "at_most")]
        return min([USUAL_TAIL, *(min(level, complement(level)) for level in levels if 0 <= level <= 1)])

    def needs_arrival(self, mdp: MDP, with_then: bool = False) -> bool:
        """Until a goal: whether a run that never arrives makes a mean or a CVaR of the problem infinite."""
        optimised = [self.objective, *([self.then] if with_then and self.then is not None else [])]
        constrained = [term for each in self.constraints.values() for _, term in each.measure.terms()]
        return any(term.is_average for measure in optimised for _, term in measure.terms()) or any(
            term.is_average and term.trend(mdp) for term in constrained
        )

    def __str__(self) -> str:
        then = "" if self.then is None else f", then {self.then}"
        return f"{'maximise' if self.sign > 0 else 'minimise'} {self.objective} of {self.scope}{then}"


def _named(subject_to: UserInput) -> dict[str, Constraint]:
    if isinstance(subject_to, Mapping):
        named = {str(name): each for name, each in subject_to.items()}
    else:
        several = isinstance(subject_to, Iterable) and not isinstance(subject_to, str)
        named = {}
        for each in subject_to if several else [subject_to] * (subject_to is not None):
            named[f"{each} #{len(named) + 1}" if str(each) in named else str(each)] = each
    for name, each in named.items():
        if not isinstance(each, Constraint):
            raise ModelError(
                f"the constraint {name!r} is a {type(each).__name__}; "
                "compare a measure with a bound, as in Mean('wear') <= 0.2"
            )
    return named
