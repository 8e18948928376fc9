"""Sending a problem, with a user's own solver or measure in it, to a process that has never seen their code."""

from __future__ import annotations

import contextlib
import functools
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from varlp._util.types import UserInput
from varlp.api.options import Options
from varlp.errors import ModelError, require
from varlp.lp.via_linprog import Solver
from varlp.measures import Measure


@dataclass(frozen=True)
class Shipment:
    """Plain bytes, so that any executor can carry them. Only the run's own process opens them."""

    content: bytes
    search_path: tuple[str, ...]  # the sender's, for modules that the user's code imports

    @classmethod
    def of(cls, objective: Measure, options: Options) -> Shipment:
        """A solver's function goes with its code, as a notebook's must; failing that, by its name."""
        cloudpickle = require("cloudpickle")
        path = tuple(str(Path(folder).absolute()) for folder in sys.path)
        module = _users_module(options.backend.function) if isinstance(options.backend, Solver) else None
        if module is not None:
            with contextlib.suppress(Exception), _by_value(module):  # any object's __reduce__ may raise anything
                return cls(cloudpickle.dumps((objective, options)), path)
        try:
            return cls(cloudpickle.dumps((objective, options)), path)
        except Exception as error:
            what = f"the solver {options.backend.name!r}" if isinstance(options.backend, Solver) else "the problem"
            raise ModelError(
                f"{what} cannot be sent to the process of its run ({error}); "
                "create such objects as files, locks and licences inside its function"
            ) from error

    def opened(self) -> tuple[Measure, Options]:
        sys.path.extend(folder for folder in self.search_path if folder not in sys.path)
        try:
            objective, options = pickle.loads(self.content)  # from the study's own process, never from a file
        except Exception as error:
            raise ModelError(
                f"the run's process cannot load your code ({type(error).__name__}: {error}); "
                "install what it imports wherever runs go, with the same version of Python"
            ) from error
        return objective, options


def _users_module(function: UserInput) -> ModuleType | None:
    """The module in which a function, or a callable object's class, is defined; None if that is installed."""
    while isinstance(function, functools.partial):
        function = function.func
    module = sys.modules.get(getattr(function, "__module__", ""))
    file = getattr(module, "__file__", None)
    if file is None or is_installed(file):
        return None
    return module


def is_installed(file: str) -> bool:
    """Whether a source file belongs to Python or to an installed library."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(Path(file).is_relative_to(folder) for folder in folders)


@contextlib.contextmanager
def _by_value(module: ModuleType) -> Iterator[None]:
    cloudpickle = require("cloudpickle")
    was_registered = module.__name__ in cloudpickle.list_registry_pickle_by_value()
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        if not was_registered:
            cloudpickle.unregister_pickle_by_value(module)
