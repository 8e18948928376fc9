"""What a policy found on an estimated model can be trusted to reach on the true one.

An optimum flatters itself: it leans on the estimate's lucky errors. Treat the estimate as the truth, draw a log from
it, solve that log's model, and evaluate its policy on the estimate. The shortfall, promised minus delivered, is a
sample of how much the method flatters itself. The assured value is the promise less a high quantile of those
shortfalls, less a share of their mean.

That share is there because a lucky log, which flatters most, also looks safest when resampled. The mean shortfall
measures how much room the optimiser has for luck; it is 0 where there is no choice, and falls as the log grows.
"""

from __future__ import annotations

import math
import time
from concurrent.futures import Executor, wait
from dataclasses import replace

import numpy as np

from varlp._util import clock
from varlp._util.arrays import Array, offsets, owners
from varlp._util.types import UserInput
from varlp.api.evaluation import follow
from varlp.api.options import Options
from varlp.api.workspace import Workspace
from varlp.backends import Method
from varlp.errors import LimitError, ModelError, warn
from varlp.model import MDP
from varlp.model.derived import with_outcomes
from varlp.model.transitions import Outcomes
from varlp.problem import Problem
from varlp.results.solution import Solution
from varlp.search.optimum import Infeasible

FEWEST_RESAMPLES, MOST_RESAMPLES = 59, 1999
BEYOND_THE_QUANTILE = 6  # resamples
RESAMPLE_GAP = 0.005
SHARE_OF_THE_MEAN = 0.4  # fitted on other logs than those of benchmarks/calibration.py


def resampled(mdp: MDP, generator: np.random.Generator) -> MDP:
    """The model of a new log, with as many rows for each pair, drawn from this one."""
    table = mdp.transitions.outcomes()
    pair, rows = owners(table.first), np.maximum(np.rint(mdp.pair_values("observations")), 1).astype(np.int64)
    left, drawn, rest = rows.copy(), np.zeros(len(pair), np.int64), np.ones(mdp.n_pairs)
    for position in range(int(np.diff(table.first).max())):  # a multinomial, as one binomial after another
        pairs = np.flatnonzero(np.diff(table.first) > position)
        outcome = table.first[pairs] + position
        last = outcome + 1 == table.first[pairs + 1]
        share = np.where(
            last, 1.0, np.minimum(table.probability[outcome] / np.maximum(rest[pairs], table.probability[outcome]), 1.0)
        )
        drawn[outcome] = generator.binomial(left[pairs], share)
        left[pairs], rest[pairs] = left[pairs] - drawn[outcome], rest[pairs] - table.probability[outcome]
    seen = drawn > 0
    outcomes = Outcomes(
        offsets(np.bincount(pair[seen])), table.next_state[seen], (drawn / rows[pair])[seen], table.reward[seen]
    )
    return MDP(with_outcomes(mdp, outcomes, {name: values[seen] for name, values in mdp.parts.by_outcome.items()}))


def shortfalls(mdp: MDP, problem: Problem, method: Method, seed: np.random.SeedSequence) -> list[float] | None:
    """How much worse than promised one resample's policy does, by the objective and by each constraint's measure.

    None if the resample has no solution.
    """
    sample = resampled(mdp, np.random.default_rng(seed))
    measures = [
        (problem.sign, problem.objective),
        *((-each.sign, each.measure) for each in problem.constraints.values()),
    ]
    with clock.ensured(), clock.narrowing(False, False):
        try:
            space = Workspace(sample, method)
            found, prepared = space.search(problem), space.prepare(problem)
            answer = found.last.answer
            assert answer is not None
            promised = [found.value]
            promised += [
                c.measure.cautious_value(found.inner.setting, answer.evaluation, c.sign)
                for c in prepared.posed.constraints.values()
            ]
            policy = prepared.for_user(answer.policy, sampled=False)
            followed = follow(mdp, problem.scope, policy, [each for _, each in measures], None, RESAMPLE_GAP, None)
            delivered = [followed.range_of(measure)[sign < 0] for sign, measure in measures]
        except (Infeasible, ModelError):
            return None
    return [sign * (promise - real) for (sign, _), promise, real in zip(measures, promised, delivered)]


class Resampling:
    def __init__(self, mdp: MDP, problem: Problem, method: Method, options: Options) -> None:
        confidence: UserInput = options.get("confidence")
        if isinstance(confidence, bool) or not (
            isinstance(confidence, float | np.floating) and 0.5 <= float(confidence) <= 0.999
        ):
            raise ModelError(f"confidence is {confidence!r}; give a probability from 0.5 to 0.999, such as 0.9")
        if not mdp.is_estimated:
            raise ModelError("confidence= resamples a log, and this model has none; build it with MDP.from_log (--log)")
        if not (isinstance(options.get("seed", 0), int | np.integer) and options.get("seed", 0) >= 0):
            raise ModelError(f"seed is {options.get('seed')!r}; give a whole number from 0")
        self._mdp, self._problem, self._confidence = mdp, problem, float(confidence)
        self._executor: Executor | None = options.get("executor")
        count = min(max(FEWEST_RESAMPLES, round(BEYOND_THE_QUANTILE / (1 - self._confidence)) - 1), MOST_RESAMPLES)
        self._seeds = np.random.SeedSequence(options.get("seed", 0)).spawn(count)
        # The backend does not change the optimum, so the resamples take the quickest.
        name = (
            method.name
            if method.hook is not None or problem.deterministic
            else "highs"
            if problem.constraints or problem.then is not None
            else "dense"
        )
        self._method = replace(
            method,
            name=name,
            search="improve",
            initial_policy=None,
            solver_options=method.solver_options if name == method.name else {},
        )
        if method.resolution is None:
            self._method = replace(self._method, gap=max(method.gap or 0.0, RESAMPLE_GAP))

    def _all_shortfalls(self) -> list[list[float] | None]:
        arguments, found = (self._mdp, self._problem, self._method), []
        futures = (
            []
            if self._executor is None
            else [self._executor.submit(shortfalls, *arguments, seed) for seed in self._seeds]
        )
        try:
            for number, seed in enumerate(self._seeds):
                clock.tick(f"resampling the log, {number} of {len(self._seeds)}")
                while futures and not wait([futures[number]], clock.POLL_SECONDS).done:
                    clock.tick()
                found.append(futures[number].result() if futures else shortfalls(*arguments, seed))
        finally:
            for future in futures:
                future.cancel()
        return found

    def assuring(self, solution: Solution) -> Solution:
        began = time.perf_counter()
        try:
            found = self._all_shortfalls()
        except LimitError as error:
            error.solution = solution if error.bounds is not None else None
            raise
        solved = np.array([each for each in found if each is not None])
        if len(solved) < (1 - (1 - self._confidence) / 2) * len(found):
            warn(
                f"{len(found) - len(solved)} of {len(found)} resamples of the log had no solution, "
                "so the constraints may not be feasible on the true model, and the assured figures rest on the others"
            )
        rank = math.ceil((len(solved) + 1) * self._confidence)
        margins: Array = (
            np.sort(solved, axis=0)[rank - 1] if rank <= len(solved) else np.full(1 + len(solution.constraints), np.inf)
        )
        flattery = np.where(np.isfinite(solved), solved, 0.0).mean(axis=0) if len(solved) else 0.0
        margins = np.maximum(margins, 0.0) + SHARE_OF_THE_MEAN * np.maximum(flattery, 0.0)
        reports = {
            name: replace(report, assured=report.value + self._problem.constraints[name].sign * float(margin))
            for (name, report), margin in zip(solution.constraints.items(), margins[1:])
        }
        assured, seconds = (
            solution.value - self._problem.sign * float(margins[0]),
            solution.seconds + time.perf_counter() - began,
        )
        return replace(solution, assured=assured, confidence=self._confidence, constraints=reports, seconds=seconds)
