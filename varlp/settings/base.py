"""What every setting offers to the backends and the search."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Self

from varlp._util.arrays import Array
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.payoff import Indicator, Payoff
from varlp.measures.pricing import Charge, Potentials, Pricing
from varlp.model import MDP
from varlp.problem import Problem, Scope
from varlp.results.certificate import Grid
from varlp.results.policy import Policy
from varlp.settings.evaluated import Evaluation, mixture
from varlp.settings.forward.masses import Masses, Recorded
from varlp.settings.occupancy import Occupancy


def stationary_per_use(mdp: MDP, charge: Charge, weight: float) -> Array:
    if charge.stages is not None:
        raise ModelError("there are no stages without a horizon; leave stages= out of Frequency, or give a horizon")
    return weight * charge.by_pair(mdp, 0)


class Unbounded(Exception):
    """Circling among these states lowers the cost without end."""

    def __init__(self, states: Array) -> None:
        self.states = states


@dataclass(frozen=True)
class Cheapest:
    """Dynamic programming's answer: a lower bound on the cost, and a policy that is built when it is asked for.

    `estimate` is that policy's cost by the same arithmetic. If `guaranteed`, its true cost is no more.
    """

    build_policy: Callable[[], Policy]
    bound: float
    estimate: float
    by_state: Array | None
    potentials: Potentials | None = None
    guaranteed: bool = False

    @cached_property
    def policy(self) -> Policy:
        return self.build_policy()


class Setting(Pricing):
    """One way to follow X. `direction` is +1 where high values are wanted and -1 where low ones are."""

    start: Array
    direction: int
    exact_support = False  # whether `cheapest` gives exactly 0 for an event that can be avoided, and only then
    is_relaxation = False  # whether `cheapest` may promise more than its policy gives
    anchor: float | None = None  # where X is unbounded, a value from which to search outwards
    pass_work = 0.0  # the operations of its largest backward pass so far
    likely_spread = 0.0  # of X, roughly; 0 where no probability is to be spent on the mean
    decomposition_stalled = False
    _evaluated: Evaluation | None = None

    @property
    def is_approximate(self) -> bool:
        """Whether a bound and its policy's cost may stay apart, without that being a fault."""
        return self.is_relaxation or self.rounding != (0.0, 0.0)

    def finite_or_infinite(self, level: float) -> float:
        """A level, or ±inf for one that only stands for the end of an unbounded range."""
        return level

    def search_reach(self, alpha: float) -> float:
        """How many levels from the `anchor` a finite quantile is still worth looking for."""
        return math.inf

    @cached_property
    def pool(self) -> list[Evaluation]:
        """Policies evaluated here before, for decomposition to start from."""
        return []

    @abstractmethod
    def opening_policy(self) -> Policy:
        """A good policy that is quick to find."""

    @abstractmethod
    def cheapest(self, cost: Cost, never: Cost | None) -> Cheapest | None:
        """The least cost by dynamic programming; None if no policy avoids `never`."""

    @abstractmethod
    def occupancy(self, payoff: Payoff, never: Cost | None, compact: bool = False) -> Occupancy:
        """The LP's flow constraints, fine enough to price the payoff. If `compact`, in post-decision form."""

    @abstractmethod
    def lp_entries(self, payoff: Payoff, compact: bool = False) -> float:
        """An upper estimate of that LP's non-zeros."""

    @abstractmethod
    def blend(self, evaluation: Evaluation) -> Evaluation:
        """A single randomised policy that does what a mixture does, if there is one; else the mixture."""

    @abstractmethod
    def _evaluate(self, policy: Policy) -> Evaluation: ...

    def bound(self, cost: Cost, never: Cost | None, potentials: Potentials | None) -> float:
        found = self.cheapest(cost, never)
        return math.inf if found is None else found.bound

    def crossing_sweep(self, cost: Cost, span: int, met: Callable[[float], object]) -> Array | None:
        """A `sweep` that need only show where `met` changes."""
        return self.sweep(cost, None, span)

    def sparing_mean(self, cost: Cost, allowance: float) -> Policy | None:
        """A policy with a better mean than the cheapest, whose cost is at most `allowance` more."""
        return None

    def likeliest(self, event: Indicator) -> Cheapest:
        """The cheapest policy for an indicator of weight -1, sure to give its event a chance if any policy does."""
        found = self.cheapest(Cost.of_event(event), None)
        assert found is not None
        return found

    def evaluate(self, policy: Policy) -> Evaluation:
        if self._evaluated is None or self._evaluated.policy is not policy:
            found = mixture([(weight, self._evaluate(part)) for weight, part in policy.components])
            self._evaluated = replace(found, policy=policy)
        return self._evaluated

    def from_start(self, by_state: Array) -> Array:
        possible = self.start > 0
        return self.start[possible] @ by_state[possible]


class Family(ABC):
    """The settings of one model and scope, built on demand. They differ in grid and in direction.

    With `by_stage`, costs may tell apart stages that have the same model. `thin` is the smallest probability that
    matters. `engine` names another method than backward induction, where a backend asks for one.
    """

    follows_totals = True  # whether a tail needs the state augmented by a running total

    def __init__(self, mdp: MDP, scope: Scope, by_stage: bool = False, thin: float = 0.1, engine: str = "") -> None:
        self.mdp, self.by_stage, self.thin, self.engine = mdp, by_stage, thin, engine
        self._begin(scope)

    def _begin(self, scope: Scope) -> None:
        self.scope, self.kept = scope, (-math.inf, math.inf)  # outside `kept`, far tails may be pooled
        self.start = None if scope.start is None else self.mdp.start_vector(scope.start)
        self._settings: dict[tuple[Grid, int, bool], Setting] = {}

    def starting(self, scope: Scope) -> Self:
        """The family for a scope that differs in its start alone. It shares what does not depend on that."""
        if scope.start == self.scope.start:
            return self
        twin = copy.copy(self)
        twin._begin(scope)
        return twin

    def setting(self, grid: Grid, direction: int, optimistic: bool = False) -> Setting:
        if (key := (grid, direction, optimistic)) not in self._settings:
            self._settings[key] = self._build(grid, direction, optimistic)
        return self._settings[key]

    def forget(self, grid: Grid) -> None:
        self._settings = {key: each for key, each in self._settings.items() if key[0] not in (grid, grid.opposite())}

    @abstractmethod
    def _build(self, grid: Grid, direction: int, optimistic: bool) -> Setting: ...

    def expected(self, evaluation: Evaluation, charge: Charge) -> float:
        """A charge's mean under any policy that was evaluated here."""
        values = stationary_per_use(self.mdp, charge, 1.0)
        return float(values[values != 0] @ evaluation.usage[values != 0])

    def check_answerable(self, problem: Problem) -> None:
        """Refuse a problem whose optimum is not a finite number."""
        return

    def unbounded(self, states: Array) -> ModelError:
        """The error for an `Unbounded` that reached the user."""
        raise NotImplementedError


class TotalFamily(Family):
    """What `settings.grids` needs to know to choose a step."""

    start: Array
    trims_coarsely = True  # on rounded rewards; that loses a probability which ties with α

    @abstractmethod
    def lattice_step(self, quantity: str | None = None, terminal: Array | None = None) -> Fraction | None:
        """The step of which everything that adds to X, or to another quantity's total, is a multiple, if any."""

    @abstractmethod
    def reward_range(self) -> float: ...

    @abstractmethod
    def total_range(self) -> float:
        """About how far apart two totals can be."""

    @abstractmethod
    def walk(self, policy: Policy, grid: Grid, direction: int, recorded: Recorded | None = None) -> Evaluation:
        """Evaluate any policy by a forward pass."""

    @abstractmethod
    def masses(self, policy: Policy, grid: Grid) -> Iterable[Masses]:
        """Where the probability is before each step."""

    @abstractmethod
    def grid(self, step: Fraction, rounding: str) -> Grid: ...

    @abstractmethod
    def steps(self, grid: Grid) -> float:
        """About how many steps of the model a pass takes for each cell."""

    @abstractmethod
    def best_mean_policy(self, direction: int) -> Policy: ...

    def listed_grid(self) -> Grid | None:
        """The list of reachable totals, if they are few."""
        return None

    def postpone_cut_off(self) -> bool:
        """From now on, cut a discounted total off so late that no mean can tell. False if that changes nothing."""
        return False

    def widened(self, grid: Grid) -> Grid | None:
        """The same step with a wider window, where the window limits the precision."""
        return None

    def untrimmed_work(self, grid: Grid) -> float:
        """The operations of a pass over all totals."""
        hops = self.mdp.step_forms.hops(True)
        cells = self.total_range() / float(grid.step or 1) + 1
        return self.steps(grid) * cells / 2 * sum(len(hop.source) for hop in hops)
