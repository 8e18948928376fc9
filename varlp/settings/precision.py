"""How finely the user wants a total to be followed."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from fractions import Fraction

from varlp.errors import ModelError

DEFAULT_GAP = 0.002
SMALLEST, LARGEST = 1e-100, 1e100  # of a resolution; the second of a gap too


@dataclass(frozen=True)
class Precision:
    """The keywords `resolution` and `gap`, of which at most one is given. `GridRule` turns them into grids."""

    resolution: float | None = None
    gap: float | None = None

    def __post_init__(self) -> None:
        step: object = self.resolution
        gap: object = self.gap
        if step is not None and not (isinstance(step, numbers.Real) and SMALLEST < float(step) < LARGEST):
            raise ModelError(f"resolution is {step!r}; give a positive step in units of reward, such as 0.01")
        is_a_width = isinstance(gap, numbers.Real) and not isinstance(gap, bool) and 0 <= float(gap) < LARGEST
        if gap is not None and not is_a_width:
            raise ModelError(f"gap is {gap!r}; give the bracket's relative width, such as 0.002 for 0.2%")
        if gap is not None and step is not None:
            raise ModelError("gap and resolution both say how finely to round; give one of them")

    @property
    def is_default(self) -> bool:
        return self.resolution is None and self.gap is None

    @property
    def wanted_gap(self) -> float:
        return DEFAULT_GAP if self.gap is None else self.gap

    @property
    def step(self) -> Fraction | None:
        """The resolution as it was typed."""
        return None if self.resolution is None else Fraction(repr(float(self.resolution)))
