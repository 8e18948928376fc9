"""The expected utility, for a utility that is a broken line."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from varlp._util.types import Json, UserInput
from varlp.errors import ModelError
from varlp.measures.base import checked_number
from varlp.measures.of_distribution import ExpectedPayoff
from varlp.measures.payoff import LARGEST, Payoff

SHOWN_POINTS = 8


class Utility(ExpectedPayoff):
    """E[u(X)], where u runs straight from point to point, and on along its first and last segments.

    It is linear in the occupancy measure, concave or not, so it can be maximised, minimised, bounded and added.

    Parameters
    ----------
    points : list of (x, u(x)), dict or table of two columns
        At least two, in ascending x. To make u level off, end it with two points of the same height.
    of : str, optional
        A quantity to take in place of the reward.

    Raises
    ------
    ModelError
        If the points are too few, out of order, repeated or not finite.

    Examples
    --------
    >>> die = varlp.MDP.from_table([("s", "roll", "s", 0.25, x) for x in (1, 2, 3, 4)])
    >>> varlp.maximize(die, varlp.Utility([(0, 0), (2, 2), (4, 3)])).value
    2.125
    """

    kind = "utility"

    def __init__(self, points: Iterable[tuple[float, float]], *, of: str | None = None) -> None:
        super().__init__(of)
        self.points = _checked_points(points)

    @property
    def payoff(self) -> Payoff:
        return Payoff.through(self.points)

    def arguments(self) -> dict[str, Json]:
        return {"points": self.points}

    def in_words(self, subject: str) -> str:
        return f"average utility of {self.of or subject} ({self._listed('{x:,.10g} is worth {u:,.10g}', '; ')})"

    def _arguments_text(self) -> str:
        return f"[{self._listed('({x:.10g}, {u:.10g})', ', ')}]"

    def _listed(self, form: str, separator: str) -> str:
        """The points as text, with the middle ones left out if they are many."""
        texts = [form.format(x=x, u=u) for x, u in self.points]
        if len(texts) > SHOWN_POINTS:
            texts = [*texts[:2], f"... {len(texts) - 3} more ...", texts[-1]]
        return separator.join(texts)


def _checked_points(given: UserInput) -> tuple[tuple[float, float], ...]:
    example = "as in Utility([(0, 0), (100, 80), (200, 120)])"
    try:
        pairs = [(x, u) for x, u in _rows_of(given)]
    except (TypeError, ValueError):
        raise ModelError(f"a utility's points are {given!r}; give a list of pairs (x, utility), {example}") from None
    if len(pairs) < 2:
        raise ModelError(f"a utility needs at least two points, and has {len(pairs)}; give them {example}")
    points = tuple(
        (_coordinate(x, f"x in the utility's point {number}"), _coordinate(u, f"the utility at point {number}"))
        for number, (x, u) in enumerate(pairs, 1)
    )
    for (x0, u0), (x1, u1) in itertools.pairwise(points):
        if x0 == x1:
            raise ModelError(
                f"the utility has x = {x0:.10g} repeated; give each x once, and for a jump add a Probability term"
            )
        if x0 > x1:
            raise ModelError(
                f"the utility's points are not sorted: x = {x1:.10g} follows {x0:.10g}; give them ascending"
            )
        if abs(u1 - u0) > LARGEST * (x1 - x0):
            raise ModelError(f"the utility is too steep after x = {x0:.10g}; move its points apart, or rescale it")
    return points


def _rows_of(given: UserInput) -> Iterable[UserInput]:
    if isinstance(given, Mapping):
        return given.items()
    return np.asarray(given, object) if np.ndim(given) == 2 else given  # a DataFrame would give its columns' names


def _coordinate(value: UserInput, what: str) -> float:
    number = checked_number(value, what)
    if abs(number) > LARGEST:
        raise ModelError(f"{what} is {number:g}, beyond {LARGEST:g}; rescale the utility")
    return number
