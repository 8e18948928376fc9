"""Short names for a study's instances and runs. They are the same in every process and release, so it can resume."""

from __future__ import annotations

import dis
import functools
import hashlib
import json
import numbers
import sys
from collections.abc import Mapping
from dataclasses import is_dataclass
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace

import numpy as np

from varlp._util.types import Json, UserInput
from varlp.errors import ModelError
from varlp.measures import Combination, Measure
from varlp.study.shipping import is_installed


def digest(content: UserInput) -> str:
    """Of plain data, arrays, measures and constraints."""
    return "h" + hashlib.sha256(json.dumps(_plain(content)).encode()).hexdigest()[:15]


def _plain(item: UserInput) -> Json:
    if isinstance(item, np.ndarray):
        return [item.shape, hashlib.sha256(np.ascontiguousarray(item).data).hexdigest()]
    if isinstance(item, Mapping):
        return sorted(([repr(key), _plain(value)] for key, value in item.items()), key=lambda entry: entry[0])
    if isinstance(item, list | tuple):
        return [_plain(each) for each in item]
    if isinstance(item, Combination):  # saved studies have these two in its digest
        return ["Combination", _plain(vars(item) | {"is_linear": item.is_linear, "follows_total": item.follows_total})]
    if isinstance(item, Measure) or is_dataclass(item):
        return [type(item).__name__, _plain(vars(item))]
    if callable(item):
        raise ModelError(
            "a study tells its problems apart by their data, so they hold no functions; use names or arrays"
        )
    return repr(item)


def fingerprint(item: UserInput, seen: frozenset[int] = frozenset()) -> Json:
    """Plain data that changes when a user edits a function: its code, and the data and own functions that it refers to.

    Of installed code only the name counts, and of objects of installed classes only their type.
    """
    if id(item) in seen:
        return "recursion"
    inner = functools.partial(fingerprint, seen=seen | {id(item)})
    if isinstance(item, numbers.Number | str | bytes | None):
        return repr(item)
    if isinstance(item, np.ndarray) and item.dtype != object:
        return _plain(item)
    if isinstance(item, list | tuple):
        return [inner(each) for each in item]
    if isinstance(item, set | frozenset):
        return sorted(json.dumps(inner(each)) for each in item)
    if isinstance(item, Mapping):
        return [[inner(key), inner(value)] for key, value in item.items()]
    return [type(item).__name__, *map(inner, _parts(item))]


def _parts(item: UserInput) -> list[UserInput]:
    """What the behaviour of some code depends on."""
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, FunctionType):
        if is_installed(item.__code__.co_filename):
            return [item.__module__, item.__qualname__]
        closure = [_content(cell) for cell in item.__closure__ or ()]
        referred = {name: item.__globals__[name] for name in _globals_of(item.__code__) if name in item.__globals__}
        return [item.__code__, item.__defaults__, item.__kwdefaults__, closure, referred]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, type):
        return [_written_in(each) for each in item.__mro__ if _is_users(each)]
    if isinstance(item, SimpleNamespace) or _is_users(type(item)):
        slots = {name: getattr(item, name, None) for name in getattr(item, "__slots__", ())}
        return [type(item), getattr(item, "__dict__", None), slots]
    return []


def _is_users(kind: type) -> bool:
    """A notebook's classes belong to a main module that has no file."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ == "__main__" or (file is not None and not is_installed(file))


def _written_in(kind: type) -> dict[str, UserInput]:
    """A class's methods and attributes, without Python's own notes, such as the line on which it starts."""
    return {name: each for name, each in vars(kind).items() if callable(each) or not name.startswith("__")}


def _content(cell: CellType) -> UserInput:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None


def _globals_of(code: CodeType) -> list[str]:
    nested = [name for each in code.co_consts if isinstance(each, CodeType) for name in _globals_of(each)]
    return [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"] + nested
