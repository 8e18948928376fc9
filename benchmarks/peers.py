"""The same problems put to Storm and mdpsolver. Only their solving is timed: building and loading models is free."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import varlp
from varlp.model import MDP

Probe = Callable[[float], tuple[float, float]]  # threshold -> (least probability, seconds)


def bisect(mdp: MDP, alpha: float, probe: Probe) -> tuple[float, float]:
    """The optimal VaR, and the seconds that the probes took."""
    levels = mdp.reward_levels[0]
    low, high, spent = -1, len(levels) - 1, 0.0
    while high - low > 1:
        middle = (low + high) // 2
        probability, seconds = probe(levels[middle])
        low, high, spent = (low, middle, spent + seconds) if probability >= alpha else (middle, high, spent + seconds)
    return float(levels[high]), spent


def storm_query(
    mdp: MDP, rewards: dict[str, np.ndarray], formula: str, sound: bool, report: Callable[[], object] = dict
) -> tuple[float, float]:
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        varlp.write(MDP(replace(mdp.parts, quantities=rewards)), Path(folder) / "model.drn")
        model = stormpy.build_model_from_drn(str(Path(folder) / "model.drn"))
    query = stormpy.parse_properties(formula)[0]
    environment = stormpy.environments.sound() if sound else stormpy.Environment()
    report()
    began = time.perf_counter()
    result = stormpy.model_checking(model, query, only_initial_states=True, environment=environment)
    return float(result[0].value), time.perf_counter() - began


def storm_steady(
    mdp: MDP, alpha: float, sound: bool, budget: float | None = None, report: Callable[[], object] = dict
) -> tuple[float, float]:
    formula, more = 'R{"bad"}min=? [LRA]', {}
    if budget is not None:
        formula, more = f'multi({formula}, R{{"used"}}<={budget} [LRA])', {"used": mdp.pair_values(mdp.quantities[0])}
    return bisect(
        mdp,
        alpha,
        lambda level: storm_query(mdp, {"bad": 1.0 * (mdp.pair_values() <= level)} | more, formula, sound, report),
    )


def storm_finite(mdp: MDP, horizon: int, sound: bool) -> tuple[float, float]:
    """The 0.1-VaR, through costs of 100 - reward."""
    formula = f'quantile(min B, Pmax>0.9 [F{{"c"}}<=B,{{"one"}}>={horizon} true])'
    cost, seconds = storm_query(mdp, {"c": 100 - mdp.pair_values(), "one": np.ones(mdp.n_pairs)}, formula, sound)
    return 100 * horizon - cost, seconds


def _storm_queue(states: int, pipe: Any) -> None:
    pipe.send(storm_steady(varlp.examples.queue(states), 0.1, False, report=lambda: pipe.send(None)))


def storm_queue(states: int, patience: float) -> tuple[float | None, float]:
    """As `storm_steady`, but with no value, and `patience` as the time, once a single query outlasts that."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_storm_queue, args=(states, theirs))
    child.start()
    theirs.close()
    try:
        message = ours.recv()
        while message is None:
            if not ours.poll(patience + states / 10_000):  # the extra covers writing and loading the next model
                return None, patience
            message = ours.recv()
        return message
    finally:
        child.kill()
        child.join()


def mdpsolver_steady(mdp: MDP, alpha: float, algorithm: str, parallel: bool) -> tuple[float, float]:
    import mdpsolver

    matrix = sparse.csr_array(mdp.transitions.rows(np.arange(mdp.n_pairs)))
    spans = list(zip(mdp.first_pair, mdp.first_pair[1:]))
    chances, targets = (
        [row.tolist() for row in np.split(part, matrix.indptr[1:-1])] for part in (matrix.data, matrix.indices)
    )
    moves = {"tranMatProbs": [chances[a:b] for a, b in spans], "tranMatColumns": [targets[a:b] for a, b in spans]}

    def probe(level: float) -> tuple[float, float]:
        bad, model = 1.0 * (mdp.pair_values() <= level), mdpsolver.model()
        model.mdp(rewards=[(-bad[a:b]).tolist() for a, b in spans], **moves)
        began = time.perf_counter()
        model.solve(algorithm=algorithm, criterion="average", tolerance=1e-3, parallel=parallel)
        seconds = time.perf_counter() - began
        bias = np.array(model.getValueVector())  # it reports no gain, so take it from one backup
        return float(np.mean(np.minimum.reduceat(bad - matrix @ bias, mdp.first_pair[:-1]) + bias)), seconds

    return bisect(mdp, alpha, probe)
