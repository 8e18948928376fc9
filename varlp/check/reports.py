"""The figures that a solution reports for its constraints: values, slacks and shadow prices."""

from __future__ import annotations

import math
from collections.abc import Iterator

from varlp.check.claim import PolicyOutcome, constraint_rows, tied_rows
from varlp.measures import Constraint
from varlp.measures.costs import Cost
from varlp.measures.rows import Proof, Rows
from varlp.problem import Problem
from varlp.results.solution import ConstraintReport
from varlp.tolerances import OPTIMALITY, SOLVER_SLACK

PRICE_SLACK = 10 * SOLVER_SLACK  # relative; a gap computed from a solver's prices adds up several of its errors


def wrong_reports(problem: Problem, outcome: PolicyOutcome) -> Iterator[str]:
    """A sentence for each constraint with a wrong figure, and one if the prices are not optimal."""
    evidence = outcome.claim.evidence
    prices_lack_proof = evidence.price_proof is None and not evidence.is_claimed
    for name, constraint in problem.constraints.items():
        report = outcome.claim.reports[name]
        value = constraint.measure.cautious_value(outcome.where, outcome, constraint.sign)
        side = constraint.measure.open_side(value)
        if side is not None and side * report.value > side * value:  # only that it lies beyond can be checked
            value = report.value
        size = max(1.0, abs(report.bound), abs(value) if math.isfinite(value) else 0.0)
        if not _close(report.value, value, size) or report.bound != constraint.bound:
            yield f"the constraint {name!r} has the value {value:.10g}, not {report.value:.10g}"
        elif not _close(report.slack, constraint.sign * (constraint.bound - value), size):
            yield f"the slack of {name!r} is not {report.slack:.10g}"
        elif prices_lack_proof and not _price_is_plausible(problem, constraint, report, size):
            yield f"the shadow price of {name!r} cannot be {report.shadow_price:.10g}"
    if evidence.price_proof is not None and not _prices_hold(problem, outcome, evidence.price_proof):
        yield "the shadow prices are not those of an optimal dual solution"


def _price_is_plausible(problem: Problem, constraint: Constraint, report: ConstraintReport, size: float) -> bool:
    """For a linear inequality: loosening its bound never hurts, and a bound with slack is worth nothing."""
    price = _price_sign(problem) * report.shadow_price  # d(least cost)/d(bound)
    if math.isnan(price) or constraint.relation == "==" or not constraint.measure.is_linear:
        return True
    never_hurts = constraint.sign * price <= SOLVER_SLACK
    is_complementary = abs(price * report.slack) <= PRICE_SLACK * size
    return never_hurts and is_complementary


def _prices_hold(problem: Problem, outcome: PolicyOutcome, proof: Proof) -> bool:
    """The prices must be the proof's multipliers, and those must leave no gap to the policy's own cost."""
    claim = outcome.claim
    where = outcome.where
    rows = constraint_rows(problem, where) if problem.then is None else tied_rows(problem, claim, where)
    cost = (problem.then or problem.objective).optimal_cost(where, problem.sign, claim.value)
    if not rows.admits(proof):
        return False
    prices = rows.prices(proof.multipliers)
    for name, report in claim.reports.items():
        if not _same_price(report.shadow_price, _price_sign(problem) * prices.get(name, math.nan)):
            return False
    bounds_the_cost = not proof.avoiding and proof.claimed is None
    is_exact = not claim.evidence.policy_grid.rounds and claim.value == claim.limit
    if not (bounds_the_cost and is_exact):
        return True  # a gap is to be expected
    return _leaves_no_gap(outcome, rows, cost, proof)


def _leaves_no_gap(outcome: PolicyOutcome, rows: Rows, cost: Cost, proof: Proof) -> bool:
    """Whether the dual bound of the LP at the proof's thresholds reaches the policy's cost."""
    tails = rows.tails_with(cost)
    if len(proof.thresholds) < len(tails):
        return False
    thresholds = dict(zip(tails, proof.thresholds))
    value = outcome.expect(cost)
    linear = cost.fixed(thresholds)
    bound = rows.fixed(thresholds).proven(outcome.where, linear, proof)
    noise = PRICE_SLACK * max(abs(value), linear.largest_coefficient)
    return bound >= value - noise - outcome.claim.evidence.then_gap


def _price_sign(problem: Problem) -> int:
    """Turns a price of the least cost into one of the objective, and back."""
    return (problem.then or problem.objective).price_sign(problem.sign)


def _same_price(reported: float, price: float) -> bool:
    both_missing = math.isnan(reported) and math.isnan(price)
    return both_missing or _close(reported, price, abs(price))


def _close(one: float, other: float, size: float) -> bool:
    return one == other or abs(one - other) <= OPTIMALITY * size
