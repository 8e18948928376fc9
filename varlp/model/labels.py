"""Labels as JSON, where a tuple is a list."""

from __future__ import annotations

import math
from collections.abc import Iterable

from varlp._util.types import UserInput
from varlp.errors import ModelError


def to_json(labels: Iterable[UserInput]) -> list[UserInput]:
    result = []
    for label in labels:
        if not (
            label is None or isinstance(label, tuple | str | int) or (isinstance(label, float) and math.isfinite(label))
        ):
            raise ModelError(f"the label {label!r} cannot be saved; use text, finite numbers or tuples of them")
        result.append(to_json(label) if isinstance(label, tuple) else label)
    return result


def from_json(labels: Iterable[UserInput]) -> tuple[UserInput, ...]:
    return tuple(from_json(label) if isinstance(label, list) else label for label in labels)
