"""The two facts of a certificate, and the figures that a solution reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from varlp.check.base import Recomputation, check_complete
from varlp.check.long_run import LongRun
from varlp.check.over_time import over_time
from varlp.check.until_goal import until_goal
from varlp.errors import ModelError
from varlp.measures import Measure
from varlp.measures.costs import Cost
from varlp.measures.envelope import proven
from varlp.measures.question import Question
from varlp.measures.rows import Proof, Rows
from varlp.model import MDP
from varlp.problem import Problem
from varlp.results.certificate import Certificate, Evidence, Grid
from varlp.results.policy import Policy
from varlp.results.solution import ConstraintReport
from varlp.tolerances import OPTIMALITY, SOLVER_SLACK

RECOMPUTATIONS: dict[str, Callable[[MDP, Problem, Grid, Policy, bool], Recomputation]] = {
    "steady": LongRun,
    "horizon": over_time,
    "goal": until_goal,
}


@dataclass(frozen=True)
class Claim:
    """The `policy` reaches `value`, and none passes `limit`. `reports` are checked too, if they are given."""

    policy: Policy
    value: float
    limit: float
    evidence: Evidence
    reports: Mapping[str, ConstraintReport] = field(default_factory=dict)


def audit(mdp: MDP, problem: Problem, claim: Claim) -> Certificate:
    """The model and problem are in standard form."""
    try:
        failures = tuple(_Audit(mdp, problem, claim, quick=True).failures())
        if failures and claim.evidence.limit_grid.step is not None:
            failures = tuple(_Audit(mdp, problem, claim, quick=False).failures())
    except ModelError as error:
        failures = (str(error),)
    return Certificate(failures, claim.evidence)


class _Audit:
    def __init__(self, mdp: MDP, problem: Problem, claim: Claim, quick: bool) -> None:
        self._mdp, self._problem, self._claim, self._evidence, self._sign = (
            mdp,
            problem,
            claim,
            claim.evidence,
            problem.sign,
        )
        weights = [weight for weight, _ in claim.policy.components]
        if min(weights) < 0 or abs(sum(weights) - 1) > OPTIMALITY:
            raise ModelError("the weights of the policy's components are not probabilities")
        for _, part in claim.policy.components:
            check_complete(part)
        own, other, build = claim.evidence.policy_grid, claim.evidence.limit_grid, problem.scope.choose(RECOMPUTATIONS)
        if own == other and own.rounds and (problem.follows_total or problem.scope.horizon is None):
            raise ModelError("rewards were rounded one way only, which bounds nothing")
        self._own = build(mdp, problem, own, claim.policy, False)
        self._limiting = self._own if own == other else build(mdp, problem, other, claim.policy, True)
        self._own.quick = self._limiting.quick = quick

    def _rows(self, where: Recomputation, with_then: bool = False) -> Rows:
        rows = Rows()
        for name, constraint in self._problem.constraints.items():
            rows = constraint.added_to(rows, where, name)
        unfinished = where.finishing()
        return rows.avoiding(unfinished) if unfinished and self._problem.needs_arrival(self._mdp, with_then) else rows

    def expect(self, cost: Cost, never: Cost | None = None) -> float:
        """The policy's cost, at most: any threshold bounds a CVaR, and the evidence has the best ones."""
        cost = cost.fixed({tail: self._evidence.quantiles.get(tail.alpha, 0.0) for _, tail in cost.tails})
        return sum(
            weight * self._own.cost_of(part, cost, never) for weight, part in self._claim.policy.components if weight
        )

    def _says_yes(self, question: Question) -> bool:
        if question.needs_never:
            return self.expect(Cost(), question.cost) < math.inf
        return bool(question.met(self.expect(question.cost)))

    def failures(self) -> Iterator[str]:
        rows, slack = self._rows(self._own, with_then=True), SOLVER_SLACK * self._evidence.is_claimed
        yield from (f"the policy breaks {name!r}" for name in replace(rows, never=None).broken(self, slack))
        if rows.never is not None and self.expect(Cost(), rows.never) == math.inf:
            yield "the policy breaks a constraint that an event never happens"
        reaches, limits = self._problem.objective.apply(self)
        if not reaches:
            yield f"the policy reaches a worse value than {self._claim.value:.10g}"
        if not limits:
            yield f"the dual solution does not rule out a value better than {self._claim.limit:.10g}"
        if self._problem.then is not None and not self._ties_are_broken(self._problem.then):
            yield f"the dual solution does not show that the policy has the best {self._problem.then}"
        if self._claim.reports:
            yield from self._wrong_reports()

    def quantile(self, alpha: float) -> tuple[bool, bool]:
        """Whether the policy's VaR reaches the value, and whether no policy's passes the limit."""
        where, claim = self._limiting, self._claim
        reaches = self._says_yes(Question.of_bound(self._own, alpha, self._sign, claim.value))
        if math.isinf(claim.limit):
            return reaches, self._sign * claim.limit > 0
        rows, better = self._rows(where), Question.of_bound(where, alpha, self._sign, claim.limit, passing=True)
        if better.target == where.levels.at(where.levels.size - 1 if self._sign > 0 else -1):
            return reaches, True  # X takes no better value
        proofs = [
            proof for proof in claim.evidence.proofs or [rows.no_proof()] if better.needs_never or not proof.avoiding
        ]
        return reaches, any(rows.rules_out(better, proven(where, rows, better.cost, proof), proof) for proof in proofs)

    def expectation(self, measure: Measure) -> tuple[bool, bool]:
        claim, cost = self._claim, measure.cost(self._own, -self._sign)
        reaches = self.expect(cost) <= -self._sign * claim.value + cost.gap_allowed(claim.value)
        cost, rows = measure.cost(self._limiting, -self._sign), self._rows(self._limiting)
        return reaches, any(
            self._bounds(self._limiting, rows, cost, proof, -self._sign * claim.limit)
            for proof in claim.evidence.proofs
        )

    @staticmethod
    def _bounds(where: Recomputation, rows: Rows, cost: Cost, proof: Proof, value: float) -> bool:
        needed = value - 2 * cost.gap_allowed(value)
        return not proof.avoiding and proven(where, rows, cost, proof, needed) >= needed

    def _tied_rows(self) -> Rows:
        """The rows of the problem that `then` solves."""
        proof, value, objective = self._evidence.then_proof, self._claim.value, self._problem.objective
        attained = -math.inf if proof is None or proof.target is None else proof.target
        return objective.kept_optimal(self._own, self._rows(self._own, with_then=True), self._sign, value, attained)

    def _ties_are_broken(self, then: Measure) -> bool:
        proof, rows, cost = self._evidence.then_proof, self._tied_rows(), then.cost(self._own, -self._sign)
        if (
            proof is not None and len(proof.multipliers) == len(rows.rows) - 1
        ):  # version 1 left out a row that always holds
            proof = replace(proof, multipliers=np.append(proof.multipliers, 0.0))
        return proof is not None and self._bounds(
            self._own, rows, cost, proof, self.expect(cost) - self._evidence.then_gap
        )

    def _wrong_reports(self) -> Iterator[str]:
        outcome = _ReportedOutcome(self.expect, self._is_quantile)
        for name, constraint in self._problem.constraints.items():
            report, sign = self._claim.reports[name], constraint.sign
            value = constraint.measure.cautious_value(self._own, outcome, sign)
            size = max(1.0, abs(report.bound), abs(value) if math.isfinite(value) else 0.0)
            if not _close(report.value, value, size) or report.bound != constraint.bound:
                yield f"the constraint {name!r} has the value {value:.10g}, not {report.value:.10g}"
            elif not _close(report.slack, sign * (constraint.bound - value), size):
                yield f"the slack of {name!r} is not {report.slack:.10g}"
            elif not self._price_is_plausible(report, constraint.relation, constraint.measure.is_linear, size):
                yield f"the shadow price of {name!r} cannot be {report.shadow_price:.10g}"
        if self._evidence.price_proof is not None and not self._prices_hold(self._evidence.price_proof):
            yield "the shadow prices are not those of an optimal dual solution"

    def _is_quantile(self, alpha: float) -> float:
        """The evidence's value for the policy's quantile, if it is right; else nan."""
        value = self._evidence.quantiles.get(alpha, math.nan)
        if not math.isfinite(value):
            return value
        level = self._own.levels.index(value)
        sides = (
            Question.at(alpha, 1, self._own.levels.at(level - 1)),
            Question.at(alpha, -1, self._own.levels.at(level)),
        )
        return value if all(map(self._says_yes, sides)) else math.nan

    def _price_is_plausible(self, report: ConstraintReport, relation: str, linear: bool, size: float) -> bool:
        """Loosening a bound never hurts, and a bound with slack is worth nothing."""
        price = self._price_sign() * report.shadow_price
        if (
            math.isnan(price)
            or relation == "=="
            or not linear
            or self._evidence.is_claimed
            or self._evidence.price_proof
        ):
            return True
        return (
            price * (1 if relation == "<=" else -1) <= SOLVER_SLACK
            and abs(price * report.slack) <= 10 * SOLVER_SLACK * size
        )

    def _price_sign(self) -> int:
        return (self._problem.then or self._problem.objective).price_sign(self._sign)

    def _prices_hold(self, proof: Proof) -> bool:
        """The prices must be the proof's multipliers, and those must leave no gap to the policy's own cost."""
        problem, own = self._problem, self._own
        rows = self._rows(own) if problem.then is None else self._tied_rows()
        cost = (problem.then or problem.objective).optimal_cost(own, self._sign, self._claim.value)
        if not rows.admits(proof):
            return False
        prices = rows.prices(proof.multipliers)
        for name, report in self._claim.reports.items():
            price = self._price_sign() * prices.get(name, math.nan)
            if not (math.isnan(price) and math.isnan(report.shadow_price)) and not _close(
                report.shadow_price, price, abs(price)
            ):
                return False
        if (
            proof.avoiding
            or proof.claimed is not None
            or self._evidence.policy_grid.rounds
            or self._claim.value != self._claim.limit
        ):
            return True
        thresholds = dict(zip(rows.tails_with(cost), proof.thresholds))
        if len(thresholds) < len(rows.tails_with(cost)):
            return False
        value, cost, rows = self.expect(cost), cost.fixed(thresholds), rows.fixed(thresholds)
        return (
            rows.proven(own, cost, proof)
            >= value - 10 * SOLVER_SLACK * max(abs(value), cost.largest_coefficient) - self._evidence.then_gap
        )


@dataclass(frozen=True)
class _ReportedOutcome:
    expect: Callable[[Cost], float]
    quantile: Callable[[float], float]


def _close(one: float, other: float, size: float) -> bool:
    return one == other or abs(one - other) <= OPTIMALITY * size
