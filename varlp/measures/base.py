"""What all measures share: arithmetic, comparison, and the questions that each must answer about itself."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NoReturn, Protocol, TypeVar

from varlp._util.types import Json, UserInput
from varlp.errors import ModelError
from varlp.measures.costs import Cost
from varlp.measures.pricing import Pricing
from varlp.measures.rows import Evaluated, Rows
from varlp.model import MDP
from varlp.tolerances import SMALLEST_ALPHA

T_co = TypeVar("T_co", covariant=True)
OPTIMAL = "(optimal objective)"  # the row that `then` adds
_KINDS: dict[str, type[Measure]] = {}


def checked_number(value: UserInput, what: str) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ModelError(f"{what} is {value!r}; give a finite number")
    return float(value)


def checked_alpha(alpha: UserInput) -> float:
    value = checked_number(alpha, "alpha")
    if not 0 <= value <= 1:
        hint = f" (for {value:g}%, write {value / 100:g})" if 1 < value <= 100 else ""
        raise ModelError(f"alpha is {value:g}, outside [0, 1]; give a probability{hint}")
    if 0 < value < SMALLEST_ALPHA:
        raise ModelError(f"alpha is {value:g}, below {SMALLEST_ALPHA:g}; use 0 for the least possible value")
    return value


class Law(Protocol):
    """A distribution, as measures read it."""

    rounding: tuple[float, float]

    def cdf(self, x: float) -> float: ...
    def value_at_risk(self, alpha: float) -> float: ...
    def conditional_value_at_risk(self, alpha: float, tail: str = ...) -> float: ...


class Outcome(Evaluated, Protocol):
    """What a policy does, as measures read it."""

    def quantile(self, alpha: float) -> float: ...


class OuterLoop(Protocol[T_co]):
    """The two ways to treat an objective. The search and the checker each have both."""

    def quantile(self, alpha: float) -> T_co: ...
    def expectation(self, measure: Measure) -> T_co: ...


class Measure(ABC):
    """A number that a policy determines. Compare one with a bound to get a constraint."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to us
    kind: ClassVar[str]  # its name in saved files
    is_linear = True  # in the occupancy measure
    follows_total = False  # whether it needs the distribution of X, and not only means
    is_quantile = False
    is_average = False  # whether a run that never arrives at its goal makes it infinite
    of: str | None = None  # the quantity whose distribution that is

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    # What it is.

    @abstractmethod
    def cost(self, pricing: Pricing, weight: float = 1.0) -> Cost:
        """weight * this measure, as a cost to be kept small."""

    @abstractmethod
    def encode(self) -> dict[str, Json]: ...

    @classmethod
    @abstractmethod
    def decode(cls, body: dict[str, Json]) -> Measure: ...

    @abstractmethod
    def in_words(self, subject: str) -> str:
        """For a reader who knows no OR. `subject` is what X is called."""

    def pinned(self, mdp: MDP, horizon: int | None) -> Measure:
        """With names and functions resolved on the model, so that it is plain data and can be saved."""
        return self

    def at_level(self, alpha: float) -> Measure:
        """The same measure at another α, if it has one."""
        return self

    def terms(self) -> tuple[tuple[float, Measure], ...]:
        return ((1.0, self),)

    def mapped(self, change: Callable[[Measure], Measure]) -> Measure:
        return change(self)

    def trend(self, mdp: MDP) -> int:
        """+1 if it rises with X, -1 if it falls, and 0 if it is of something else."""
        return 0

    def check_direction(self, weight: float) -> None:
        """Refuse to keep weight * this measure small, if LPs cannot."""
        return

    # As an objective. `sign` is +1 to maximise.

    def apply(self, loop: OuterLoop[T_co]) -> T_co:
        return loop.expectation(self)

    def inner_objective(self, pricing: Pricing, sign: int, target: float | None) -> tuple[Cost, str]:
        """The cost and the sense of the LP that `formulate` gives."""
        return self.cost(pricing, -sign), "max" if sign > 0 else "min"

    def optimal_cost(self, pricing: Pricing, sign: int, value: float) -> Cost:
        """The cost of the inner problem that gave the optimal policy."""
        return self.cost(pricing, -sign)

    def kept_optimal(self, pricing: Pricing, rows: Rows, sign: int, value: float, attained: float) -> Rows:
        """The rows plus one that keeps the objective at `value`. `attained` is a known policy's `optimal_cost`."""
        cost = self.cost(pricing, -sign)
        return rows.limiting(OPTIMAL, cost, max(attained, -sign * value - cost.gap_allowed(value)), 1)

    def price_sign(self, sign: int) -> int:
        """A shadow price is this times d(`optimal_cost`)/d(bound)."""
        return -sign

    # As a constraint. `sign` is +1 for <= and ==, and -1 for >=.

    def constrained(self, pricing: Pricing, rows: Rows, name: str, relation: str, bound: float) -> Rows:
        if relation != "==":
            sign = -1 if relation == ">=" else 1
            return rows.limiting(name, self.cost(pricing, sign), sign * bound, sign)
        cost = self.cost(pricing)
        if cost.payoff and pricing.rounding != (0.0, 0.0):
            raise ModelError(
                f"the constraint {name!r} fixes a probability, which rounded rewards cannot prove; use <= or >="
            )
        if pricing.optimistic:  # each side errs its own way
            return rows.limiting(name, cost, bound, 1).limiting(name, self.cost(pricing, -1), -bound, -1)
        return rows.limiting(name, cost, bound, 1, equality=True)

    def cautious_value(self, pricing: Pricing, outcome: Outcome, sign: int) -> float:
        """The most (sign +1) or the least (-1) that it can be under an evaluated policy, given the rounding."""
        return sign * outcome.expect(self.cost(pricing, sign)) + 0.0

    # Arithmetic.

    def compared(self, relation: str, bound: UserInput) -> Constraint:
        if isinstance(bound, Measure):
            return Constraint(self - bound, relation, 0.0)
        return Constraint(self, relation, checked_number(bound, f"the bound on {self}"))

    def __le__(self, bound: float | Measure) -> Constraint:
        return self.compared("<=", bound)

    def __ge__(self, bound: float | Measure) -> Constraint:
        return self.compared(">=", bound)

    def __eq__(self, bound: object) -> Constraint:  # type: ignore[override]
        return self.compared("==", bound) if isinstance(bound, Measure | numbers.Real) else NotImplemented

    def __lt__(self, bound: object) -> NoReturn:
        raise ModelError("a strict inequality has no optimum; use <= or >=")

    __gt__ = __lt__
    __hash__ = object.__hash__

    def as_sum(self) -> Combination:
        return Combination(self.terms())

    def __add__(self, other: float | Measure) -> Combination:
        mine = self.as_sum()
        theirs = (
            other.as_sum() if isinstance(other, Measure) else Combination((), checked_number(other, "the constant"))
        )
        return Combination(mine.parts + theirs.parts, mine.constant + theirs.constant)

    def __mul__(self, factor: float) -> Combination:
        if isinstance(factor, Measure):
            raise ModelError("a product of measures is not linear; multiply by a number")
        mine, by = self.as_sum(), checked_number(factor, "the factor")
        return Combination(tuple((weight * by, term) for weight, term in mine.parts), mine.constant * by)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Combination:
        return self * -1

    def __sub__(self, other: float | Measure) -> Combination:
        return self + -1 * other

    def __rsub__(self, other: float | Measure) -> Combination:
        return -self + other

    def __truediv__(self, divisor: float) -> Combination:
        if isinstance(divisor, Measure) or not checked_number(divisor, "the divisor"):
            raise ModelError("divide a measure by a number other than 0; write a ratio a / b <= c as a - c * b <= 0")
        return self * (1 / divisor)


def decode_measure(body: dict[str, Json]) -> Measure:
    if body["kind"] not in _KINDS:
        raise ModelError(f"the file holds a measure of the unknown kind {body['kind']!r}; upgrade varlp")
    return _KINDS[body["kind"]].decode(body)


class OfDistribution(Measure):
    """A measure that is read off the distribution of the reward, or of the quantity `of`."""

    follows_total = True

    def _name_quantity(self, of: UserInput, quantity: UserInput) -> None:
        self.of = quantity if of is None else of
        if not isinstance(self.of, str | None):
            raise ModelError(f"of is {self.of!r}; give the name of one of the model's quantities")

    def on(self, quantity: str | None) -> OfDistribution:
        """The same measure of another quantity."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), of=quantity)
        return twin

    def pinned(self, mdp: MDP, horizon: int | None) -> Measure:
        its_own = self.of is None or (self.of == "cost" and "cost" not in mdp.quantities)
        return self.on(None if its_own else mdp.quantity_name(self.of or ""))

    @abstractmethod
    def range_in(self, law: Law) -> tuple[float, float]:
        """The least and the most that it can be, given the distribution's rounding."""

    def _of_text(self) -> str:
        return "" if self.of is None else f", of={self.of!r}"


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Measure):
    """A weighted sum of measures, plus a constant."""

    kind = "combination"
    parts: tuple[tuple[float, Measure], ...]
    constant: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_linear", all(term.is_linear for _, term in self.parts))
        object.__setattr__(self, "follows_total", any(term.follows_total for _, term in self.parts))

    def as_sum(self) -> Combination:
        return self

    def terms(self) -> tuple[tuple[float, Measure], ...]:
        return self.parts

    def mapped(self, change: Callable[[Measure], Measure]) -> Measure:
        return sum((weight * change(term) for weight, term in self.parts), Combination((), self.constant))

    def pinned(self, mdp: MDP, horizon: int | None) -> Measure:
        return self.mapped(lambda term: term.pinned(mdp, horizon))

    def cost(self, pricing: Pricing, weight: float = 1.0) -> Cost:
        costs = (term.cost(pricing, weight * factor) for factor, term in self.parts)
        return sum(costs, Cost(constant=weight * self.constant))

    def trend(self, mdp: MDP) -> int:
        return next((trend if w > 0 else -trend for w, term in self.parts if w and (trend := term.trend(mdp))), 0)

    def check_direction(self, weight: float) -> None:
        for factor, term in self.parts:
            term.check_direction(weight * factor)

    def encode(self) -> dict[str, Json]:
        return {"kind": self.kind, "terms": [[w, term.encode()] for w, term in self.parts], "constant": self.constant}

    @classmethod
    def decode(cls, body: dict[str, Json]) -> Measure:
        return cls(tuple((float(w), decode_measure(term)) for w, term in body["terms"]), float(body["constant"]))

    def _written(self, name: Callable[[Measure], str], times: str) -> str:
        pieces = [(w, name(term) if abs(w) == 1 else f"{abs(w):g}{times}{name(term)}") for w, term in self.parts]
        pieces += [(self.constant, f"{abs(self.constant):g}")] if self.constant else []
        text = "".join(f" {'-' if weight < 0 else '+'} {piece}" for weight, piece in pieces)
        return text[3:] if text.startswith(" +") else "-" + text[3:]

    def in_words(self, subject: str) -> str:
        return self._written(lambda term: term.in_words(subject), " × ")

    def __repr__(self) -> str:
        return self._written(repr, "*")


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A measure compared with a bound, as in Mean("wear") <= 0.2."""

    measure: Measure
    relation: str
    bound: float

    def __post_init__(self) -> None:
        if self.relation == "==" and not self.measure.is_linear:
            raise ModelError(
                f"{self.measure} is not linear in the occupancy measure, so it cannot be set equal; use <= or >="
            )
        self.measure.check_direction(self.sign)

    @property
    def sign(self) -> int:
        return -1 if self.relation == ">=" else 1

    def added_to(self, rows: Rows, pricing: Pricing, name: str) -> Rows:
        return self.measure.constrained(pricing, rows, name, self.relation, self.bound)

    def __bool__(self) -> bool:
        raise ModelError("a constraint is neither true nor false; write a <= measure <= b as two constraints")

    def __repr__(self) -> str:
        return f"{self.measure} {self.relation} {self.bound:.10g}"
