"""From a user's problem to a certified solution: standard form, search, check, and the way back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NoReturn

from varlp._util import clock
from varlp._util.types import UserInput
from varlp.api.following import FollowedPolicy
from varlp.api.options import Options
from varlp.backends import Method
from varlp.check import Claim, audit
from varlp.errors import InfeasibleError, Interrupted, LimitError, SolverError, warn
from varlp.measures import Mean, Measure
from varlp.measures.expectations import is_mean_of_x
from varlp.model import MDP
from varlp.model.digest import digest
from varlp.problem import Problem, Scope
from varlp.reductions import StandardForm
from varlp.results.distribution import Deferred, Distribution
from varlp.results.policy import Policy, each_component, with_tally
from varlp.results.solution import ConstraintReport, Solution
from varlp.results.trace import Step, Trace
from varlp.search.any_start import require_same_from_every_start
from varlp.search.bracket import Bracket, Refinement
from varlp.search.conflict import Conflict
from varlp.search.optimum import Infeasible
from varlp.settings import family_of
from varlp.settings.base import Family
from varlp.settings.grids import BUDGET, CHEAP_SHARE

SAMPLED_REWARDS = 32
PATIENT = 0.995  # a discount beyond which a distribution takes far longer than a mean


def pose(mdp: MDP, objective: Measure, sense: str, options: Options) -> tuple[Problem, Method]:
    get: UserInput = options.get
    scope = Scope.checked(mdp, *map(get, ("horizon", "discount", "start", "terminal_reward", "until")))
    problem = Problem.checked(mdp, objective, sense, scope, get("subject_to"), get("then"), get("deterministic", False))
    chosen = get("initial_policy"), get("resolution"), get("solver_options") or {}, get("hook"), get("gap")
    method = Method(get("backend", "highs"), get("search", "improve"), *chosen)
    method.check_suits(problem)
    if mdp.reward_name == "cost" and problem.sign * problem.objective.trend(mdp) > 0 and problem.sign > 0:
        warn("the model's values are costs, and this maximises them; you probably want minimize")
    return problem, method


@dataclass(frozen=True)
class Prepared:
    """A user's problem, `asked`, and the same `posed` on the standard form's model."""

    asked: Problem
    form: StandardForm
    posed: Problem
    family: Family

    def restate(self, measure: Measure) -> Measure:
        return self.form.measure(measure.pinned(self.form.original, self.asked.scope.horizon))

    def for_user(self, policy: Policy, sampled: bool = True) -> Policy:
        """A policy of the standard form's model, as one of the user's."""
        levels = self.form.mdp.reward_levels[0]
        sample = tuple(levels[:: 1 + len(levels) // SAMPLED_REWARDS].tolist()) * sampled
        policy = self.form.invert(each_component(policy, lambda part: with_tally(part, sample=sample)))
        for _, part in policy.components:
            part.direction = self.posed.direction(self.form.mdp)
        return policy

    def without_then(self) -> Prepared:
        return replace(self, asked=replace(self.asked, then=None), posed=replace(self.posed, then=None))


class Workspace:
    """Solves problems on one model that share their scope but for the start. They share what they can."""

    def __init__(self, mdp: MDP, method: Method, by_stage: bool = False) -> None:
        self.mdp, self.method, self._by_stage = mdp, method, by_stage or method.hook is not None
        self._last: Prepared | None = None
        self.bracket: Bracket | None = None  # of the last solution

    def prepare(self, problem: Problem) -> Prepared:
        last = self._last
        form = StandardForm.of(self.mdp, problem, None if last is None else last.form)
        posed, by_stage = form.apply(problem), self._by_stage or problem.counts_stages
        if (
            last is not None
            and form is last.form
            and (by_stage, problem.thinnest_tail) == (last.family.by_stage, last.family.thin)
        ):
            family = last.family.starting(posed.scope)
        else:
            family = family_of(form.mdp, posed.scope, by_stage, problem.thinnest_tail, self.method.backend.engine)
        self._last = Prepared(problem, form, posed, family)
        return self._last

    def search(self, problem: Problem) -> Bracket:
        """Without a certificate. Raises Infeasible."""
        prepared, method = self.prepare(problem), replace(self.method, search="improve", initial_policy=None)
        return Refinement(prepared.family, prepared.posed, method, None, prepared.restate).solve()

    def _search_surely(self, problem: Problem) -> Bracket:
        """Where the user's solver is too rough, the default backend takes over. A hook rules that out."""
        method = self.method
        try:
            return self.search(problem)
        except SolverError:
            if method.hook is not None or method.name == Method().name:
                raise
            return Workspace(self.mdp, Method(resolution=method.resolution, gap=method.gap)).search(problem)

    def refuse(self, problem: Problem) -> NoReturn:
        raise Conflict(problem, self._search_surely, self.method.hook is not None).error() from None

    def solve(self, problem: Problem, explained: bool = True) -> Solution:
        """Unless `explained`, infeasibility is reported without working out the conflict."""
        trace, so_far, unchecked = list[Step](), list[Solution](), list[Bracket]()
        began, prepared, limited = (
            clock.current().elapsed(),
            self.prepare(problem),
            clock.current().time_limit < math.inf,
        )

        def keep(bracket: Bracket) -> None:
            """After a time limit there is no time left for a check. After Ctrl-C there is, for a coarse answer."""
            if limited:
                so_far.append(self._certified(prepared.without_then(), bracket, trace, began))
            elif not unchecked or bracket.inner.setting.pass_work < CHEAP_SHARE * BUDGET:
                unchecked[:] = [bracket]

        try:
            require_same_from_every_start(prepared.family, prepared.posed, self.method)
            self.bracket = Refinement(
                prepared.family, prepared.posed, self.method, trace, prepared.restate, keep
            ).solve()
            return self._certified(prepared, self.bracket, trace, began)
        except Infeasible:
            if explained:
                self.refuse(problem)
            raise InfeasibleError("no policy meets the constraints") from None
        except LimitError as error:
            if so_far and error.bounds is not None:
                error.solution, error.args = so_far[-1], (f"{error}; error.solution has the best policy so far",)
            raise
        except KeyboardInterrupt:
            so_far += [self._certified(prepared.without_then(), bracket, trace, began) for bracket in unchecked]
            if not so_far:
                raise
            raise Interrupted(
                "interrupted; error.solution has the best policy so far", so_far[-1].bounds, so_far[-1]
            ) from None

    def _certified(self, prepared: Prepared, found: Bracket, trace: list[Step], began: float) -> Solution:
        posed, setting, answer = prepared.posed, found.inner.setting, found.last.answer
        assert answer is not None
        policy = answer.policy if len(answer.policy.components) == 1 else setting.blend(answer.evaluation).policy
        alphas = posed.needs.alphas if posed.constraints else [tail.alpha for tail in posed.needs.tails]
        price_proof = answer.price_proof or answer.proof if posed.constraints and answer.has_prices else None
        evidence = replace(
            found.evidence, price_proof=price_proof, quantiles={a: answer.evaluation.quantile(a) for a in alphas}
        )
        if evidence.is_claimed:
            evidence = replace(evidence, model=digest(self.mdp))
        certificate = audit(prepared.form.mdp, posed, Claim(policy, found.value, found.limit, evidence))
        if not certificate.holds:
            raise SolverError(
                f"the answer of backend {self.method.name!r} did not pass the independent check "
                f"({'; '.join(certificate.failures)}); try another backend, "
                "or rescale very large or very small numbers "
                "in the model"
            )
        prices = {} if price_proof is None else found.last.rows.prices(price_proof.multipliers)
        price_sign, reports = (posed.then or posed.objective).price_sign(posed.sign), {}
        for name, each in posed.constraints.items():
            value = each.measure.cautious_value(setting, answer.evaluation, each.sign)
            slack, price = each.sign * (each.bound - value) + 0.0, price_sign * prices.get(name, math.nan) + 0.0
            reports[name] = ConstraintReport(value, each.bound, slack, price)
        policy = prepared.for_user(policy)
        return Solution(
            found.value, found.bounds, policy, self._distribution(prepared, found, policy), certificate, reports,
            Trace(trace), prepared.asked, found.target, self.method.name, clock.current().elapsed() - began,
            found.spread, self.mdp.is_estimated,
        )  # fmt: skip

    def _distribution(self, prepared: Prepared, found: Bracket, policy: Policy) -> Distribution:
        """Of the objective's quantity. It is the search's own where that followed the same total."""
        asked, answer, setting = prepared.asked, found.last.answer, found.inner.setting
        assert answer is not None
        shown = asked.quantity
        mean = (
            found.value if asked.then is None and is_mean_of_x(asked.objective) and found.value == found.limit else None
        )
        if shown == prepared.form.quantity and (asked.scope.steady or asked.follows_total):

            def own() -> Distribution:
                with clock.ensured():
                    return answer.evaluation.law

            return own() if asked.scope.steady else Deferred(own, mean, setting.pass_work < CHEAP_SHARE * BUDGET / 4)
        followed = FollowedPolicy(self.mdp, asked.scope, policy, self.method.resolution, self.method.gap)
        if mean is None and shown is None:
            mean = (
                answer.evaluation.expect(prepared.restate(Mean()).cost(setting))
                if setting.finishing() is None
                else None
            )
        patient = asked.scope.horizon is None and PATIENT < asked.scope.factor < 1
        return Deferred(lambda: followed.distribution(shown), mean, is_quick=False, is_costly=patient)
