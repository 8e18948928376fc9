"""Names with options, as in highs-plain[solver=ipm] or queue[states=500]."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable

from varlp._util.types import UserInput
from varlp.errors import ModelError


def assignments(texts: Iterable[str]) -> dict[str, str]:
    result = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise ModelError(f"cannot read {text!r}; write it as NAME=VALUE")
        result[name.strip()] = value.strip()
    return result


def typed(text: str) -> UserInput:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def split_options(text: str) -> tuple[str, dict[str, UserInput]]:
    match = re.fullmatch(r"\s*([^\[\]]+?)\s*(?:\[(.*)\])?\s*", text)
    if match is None:
        raise ModelError(f"cannot read {text!r}; write NAME, or NAME[OPTION=VALUE,...]")
    return match[1], {
        name: typed(value) for name, value in assignments(filter(None, (match[2] or "").split(","))).items()
    }
