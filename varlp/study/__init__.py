"""Solver studies: models × backends × searches × seeds, each run in its own process."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np

from varlp import examples
from varlp._util.atomic import PathLike
from varlp._util.options import split_options
from varlp._util.progress import Meter, Progress
from varlp._util.types import UserInput
from varlp.api.options import Options, taking_options
from varlp.errors import ModelError, SolverError, require, unknown
from varlp.io import native_model, read
from varlp.measures import Measure
from varlp.model import MDP
from varlp.problem.statement import SENSES
from varlp.study import runner
from varlp.study.ledger import Ledger

__all__ = ["compare"]


@taking_options("backend", "search", "hook")
def compare(
    models: UserInput,
    objective: Measure,
    sense: str = "max",
    *,
    backends: Iterable[str] = ("highs", "dense"),
    searches: Iterable[str] = ("improve",),
    seeds: int | Iterable[int] = 1,
    time_limit: float = 60.0,
    output: PathLike | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    workers: int = 1,
    progress: Progress = None,
    **options: UserInput,
) -> UserInput:
    """Solve each model with each backend, search and seed, every run in a process of its own.

    Parameters
    ----------
    models : list or dict
        Of MDPs, file paths, example names such as "random_steady[states=50]", or functions of the seed.
    objective : Measure
    sense : {"max", "min"}, default "max"
    backends : list of str, default ("highs", "dense")
        Each may carry solver options: "highs-plain[solver=ipm]".
    searches : list of str, default ("improve",)
    seeds : int or list, default 1
    time_limit : float, default 60
        In seconds, for each run.
    output : path, optional
        A CSV file to which rows are saved as they finish. Those already there are not run again.
    executor : concurrent.futures.Executor, optional
    scheduler : str, optional
        The address of a Dask cluster, in place of `executor`.
    workers : int, default 1
        Runs at a time on this machine.
    ...

    Returns
    -------
    DataFrame
        A row for each run. A crash or a time-out is a row too.

    Raises
    ------
    ModelError, SolverError
        If an argument is wrong, or no scheduler answers.

    Examples
    --------
    >>> varlp.compare("maintenance", varlp.ValueAtRisk(0.1))["value"].tolist()
    [6.0, 6.0]
    """
    if (
        not isinstance(time_limit, int | float)
        or not 0 < time_limit < 1e9
        or not isinstance(workers, int)
        or workers < 1
    ):
        raise ModelError(
            "time_limit must be a positive number of seconds, and workers a whole number from 1; correct them"
        )
    if sense not in SENSES:
        raise unknown("sense", sense, ("max", "min"))
    methods = [
        (backend, search, _method(backend, search, options))
        for backend, search in itertools.product(_listed(backends), _listed(searches))
    ]
    jobs: dict[str, tuple[dict[str, UserInput], runner.Job]] = {}
    for name, seed, model in _instances(models, range(seeds) if isinstance(seeds, int) else list(seeds)):
        instance = _digest(
            [
                name,
                native_model.encode(model) if isinstance(model, MDP) else model,
                seed,
                objective,
                SENSES[sense],
                options,
            ]
        )
        for backend, search, chosen in methods:
            head = {"model": name, "seed": seed, "backend": backend, "search": search, "instance": instance}
            jobs[_digest([instance, backend, search, float(time_limit)])] = (
                head,
                runner.Job(model, seed, objective, sense, chosen, time_limit),
            )
    if not jobs:
        raise ModelError("the study is empty; give at least one model, backend, search and seed")
    ledger, meter = Ledger(output), Meter(progress, len(jobs))
    with _executor(executor, scheduler, workers) as pool, contextlib.closing(meter):
        waiting = {pool.submit(runner.run, job): run for run, (_, job) in jobs.items() if run not in ledger.rows}
        try:
            for done, future in enumerate(as_completed(waiting), len(jobs) - len(waiting) + 1):
                error = future.exception()
                row = (
                    future.result()
                    if error is None
                    else {"status": "crashed", "message": f"{type(error).__name__}: {error}"}
                )
                row |= jobs[waiting[future]][0] | {"run": waiting[future]}
                ledger.add(row)
                meter.show(
                    f"{row['model']}, seed {row['seed']}, {row['backend']}, {row['search']}: {row['status']}", 0.0, done
                )
        except BaseException:
            for future in waiting:
                future.cancel()
            runner.kill_all()
            raise
    return ledger.frame(jobs)


def _listed(given: UserInput) -> list[UserInput]:
    return [given] if isinstance(given, str | os.PathLike | MDP) or callable(given) else list(given)


def _method(backend: str, search: str, options: dict[str, UserInput]) -> dict[str, UserInput]:
    name, solver_options = split_options(backend)
    Options(backend=name, search=search).method()
    return options | {
        "backend": name,
        "search": search,
        "solver_options": dict(options.get("solver_options") or {}) | solver_options,
    }


def _instances(models: UserInput, seeds: Iterable[int]) -> Iterator[tuple[str, int, MDP | str]]:
    if not isinstance(models, Mapping):
        listed = enumerate(_listed(models), 1)
        models = {
            str(each) if isinstance(each, str | os.PathLike) else f"model {number}": each for number, each in listed
        }
    for name, model in models.items():
        is_example = isinstance(model, str) and model.partition("[")[0] in examples.MODELS and not Path(model).exists()
        if isinstance(model, str | os.PathLike) and not is_example:
            model = read(model)
        for seed in seeds:
            instance = model(seed) if callable(model) else model
            if not is_example and not isinstance(instance, MDP):
                raise ModelError(
                    f"the model {name!r} is a {type(instance).__name__}; "
                    "give an MDP, a file, an example or a function of the seed"
                )
            yield str(name), int(seed), instance


def _digest(content: UserInput) -> str:
    """A short name for plain data, the same in every process."""

    def plain(item: UserInput) -> UserInput:
        if isinstance(item, np.ndarray):
            return [item.shape, hashlib.sha256(np.ascontiguousarray(item).data).hexdigest()]
        if isinstance(item, Mapping):
            return sorted(([repr(key), plain(value)] for key, value in item.items()), key=lambda entry: entry[0])
        if isinstance(item, list | tuple):
            return [plain(each) for each in item]
        if callable(item):
            raise ModelError(
                "a study's problem goes to other processes, where your functions do not exist; use names or arrays"
            )
        return (
            [type(item).__name__, plain(vars(item))] if isinstance(item, Measure) or is_dataclass(item) else repr(item)
        )

    return "h" + hashlib.sha256(json.dumps(plain(content)).encode()).hexdigest()[:15]


@contextlib.contextmanager
def _executor(executor: Executor | None, scheduler: str | None, workers: int) -> Iterator[Executor]:
    if executor is not None and scheduler is not None:
        raise ModelError("give an executor or a scheduler, not both")
    if executor is not None:
        yield executor
    elif scheduler is None:
        with ThreadPoolExecutor(workers) as pool:  # each thread only waits for its run's process
            yield pool
    else:
        try:
            client = require("distributed").Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SolverError(
                f"no Dask scheduler answers at {scheduler} ({error}); start one, or check the address"
            ) from None
        with client:
            yield client.get_executor(pure=False)
