"""The answer to one inner problem."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from varlp.measures.costs import Cost
from varlp.measures.rows import Proof
from varlp.results.policy import Policy
from varlp.results.trace import Step
from varlp.settings.evaluated import Evaluation


@dataclass
class Effort:
    """What an inner problem has taken so far. It ends as a `Step` of the trace, which explains the fields."""

    method: str = ""
    rows: int = 0
    columns: int = 0
    iterations: int = 0
    build_seconds: float = 0.0
    solver_seconds: float = 0.0
    started: float = field(default_factory=time.perf_counter)

    @contextmanager
    def building(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.build_seconds += time.perf_counter() - began

    @contextmanager
    def solving(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:  # a solver that fails is tried again, and its time counts
            self.solver_seconds += time.perf_counter() - began

    def step(self, target: float, probability: float, value: float) -> Step:
        return Step(
            target=float(target),
            probability=float(probability),
            value=float(value),
            method=self.method,
            rows=int(self.rows),
            columns=int(self.columns),
            iterations=int(self.iterations),
            seconds=time.perf_counter() - self.started,
            build_seconds=self.build_seconds,
            solver_seconds=self.solver_seconds,
        )


@dataclass
class Answer:
    """`bound` is a proven lower bound on the cost: inf, and no policy, if the problem is infeasible.

    The policy is built, and evaluated, only when asked for, since a bound alone often settles a step.
    """

    cost: Cost
    bound: float
    proof: Proof
    effort: Effort
    evaluate: Callable[[], Evaluation] | None = None
    build_policy: Callable[[], Policy] | None = None
    price_proof: Proof | None = None  # where `proof` is not the one whose multipliers are the prices
    has_prices: bool = True
    estimate: float = math.nan  # the cost by the solver's own arithmetic
    guaranteed: bool = False  # whether the policy surely costs no more than `estimate`
    stopped_early: bool = False  # short of the optimum, once the question was settled
    steps: list[Step] = field(default_factory=list)  # of a search over thresholds, with the least cost so far

    @property
    def feasible(self) -> bool:
        return self.evaluate is not None

    @cached_property
    def evaluation(self) -> Evaluation:
        assert self.evaluate is not None
        return self.evaluate()

    @cached_property
    def policy(self) -> Policy:
        return self.evaluation.policy if self.build_policy is None else self.build_policy()

    @property
    def value(self) -> float:
        """What the policy is known to cost at most."""
        if self.guaranteed:
            return self.estimate
        return self.evaluation.expect(self.cost) if self.feasible else math.inf
