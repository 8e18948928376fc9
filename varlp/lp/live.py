"""What the CVXPY and PuLP forms of an LP have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from varlp._util.arrays import Array
from varlp._util.types import Foreign
from varlp.errors import ModelError
from varlp.lp.program import LinearProgram, Result, label_frame


class LiveModel(ABC):
    @property
    @abstractmethod
    def problem(self) -> Foreign:
        """The library's own problem object."""

    def __init__(self, program: LinearProgram, price: Callable[[Foreign], tuple[Array, float]] | None) -> None:
        self.program, self._price = program, price

    @property
    def labels(self) -> Foreign:
        """A DataFrame with the labels of `x`, in its order."""
        return label_frame(self.program.column_blocks[:1]).drop(columns="block")

    def expression(self, measure: Foreign) -> Foreign:
        """A linear measure, such as Mean("wear"), as an expression in the variables."""
        if self._price is None:
            raise ModelError("measures are defined on the primal LP only; use the variables directly")
        return self._dot(*self._price(measure))

    @abstractmethod
    def _dot(self, coefficients: Array, constant: float) -> Foreign: ...

    @abstractmethod
    def values(self) -> Array:
        """The solution vector, once the model is solved."""

    @abstractmethod
    def add(self, constraints: Foreign) -> None:
        """Add a constraint, or a list of them."""

    @abstractmethod
    def solve(self, solver: str, options: Mapping[str, Foreign]) -> Result | None: ...
