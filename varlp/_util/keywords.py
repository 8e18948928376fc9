"""Misspelt keywords get the same kind of error as other bad input."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from varlp.errors import unknown

P = ParamSpec("P")
R = TypeVar("R")


def suggesting_keywords(function: Callable[P, R]) -> Callable[P, R]:
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        if strange := [name for name in keywords if name not in known]:
            raise unknown("keyword", strange[0], known)
        return function(*args, **keywords)

    return checked
