"""What a solution claims, and what its policy does in the model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from varlp.check.base import Recomputation
from varlp.measures.costs import Cost
from varlp.measures.question import Question
from varlp.measures.rows import Rows
from varlp.problem import Problem
from varlp.results.certificate import Evidence
from varlp.results.policy import Policy
from varlp.results.solution import ConstraintReport


@dataclass(frozen=True)
class Claim:
    """The `policy` reaches `value`, and none passes `limit`. `reports` are checked too, if they are given."""

    policy: Policy
    value: float
    limit: float
    evidence: Evidence
    reports: Mapping[str, ConstraintReport] = field(default_factory=dict)


@dataclass(frozen=True)
class PolicyOutcome:
    """The costs and quantiles of a claim's policy, recomputed `where` it was solved."""

    claim: Claim
    where: Recomputation

    def expect(self, cost: Cost, never: Cost | None = None) -> float:
        """The policy's cost, at most: any threshold bounds a CVaR, and the evidence has the best ones."""
        quantiles = self.claim.evidence.quantiles
        cost = cost.fixed({tail: quantiles.get(tail.alpha, 0.0) for _, tail in cost.tails})
        components = self.claim.policy.components
        return sum(weight * self.where.cost_of(part, cost, never) for weight, part in components if weight)

    def says_yes(self, question: Question) -> bool:
        """Whether the policy meets a question about one threshold."""
        if question.needs_never:
            return self.expect(Cost(), question.cost) < math.inf
        return bool(question.met(self.expect(question.cost)))

    def quantile(self, alpha: float) -> float:
        """The evidence's value for the policy's quantile, if it is right; else nan."""
        value = self.claim.evidence.quantiles.get(alpha, math.nan)
        if not math.isfinite(value):
            return value
        levels = self.where.levels
        level = levels.index(value)
        is_no_lower = Question.at(alpha, 1, levels.at(level - 1))
        is_no_higher = Question.at(alpha, -1, levels.at(level))
        return value if self.says_yes(is_no_lower) and self.says_yes(is_no_higher) else math.nan


def constraint_rows(problem: Problem, where: Recomputation, with_then: bool = False) -> Rows:
    """The problem's constraints, and that runs arrive if a measure needs it. `with_then` counts `then` among those."""
    rows = Rows()
    for name, constraint in problem.constraints.items():
        rows = constraint.added_to(rows, where, name)
    unfinished = where.finishing()
    if unfinished is not None and problem.needs_arrival(where.mdp, with_then):
        return rows.avoiding(unfinished)
    return rows


def tied_rows(problem: Problem, claim: Claim, where: Recomputation) -> Rows:
    """The rows of the problem that `then` solves: the constraints, and that the objective stays optimal."""
    proof = claim.evidence.then_proof
    attained = -math.inf if proof is None or proof.target is None else proof.target
    rows = constraint_rows(problem, where, with_then=True)
    return problem.objective.kept_optimal(where, rows, problem.sign, claim.value, attained)
