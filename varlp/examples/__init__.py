"""Models to try: those of Xia and Pan, section 6, and the kind that analysts bring."""

from __future__ import annotations

import inspect

from varlp._util.options import split_options
from varlp.errors import unknown
from varlp.examples.families import maintenance, microgrid, queue, random_finite, random_steady
from varlp.examples.jobs import battery, inventory, route, sample_log, wear
from varlp.model import MDP

__all__ = [
    "battery",
    "inventory",
    "maintenance",
    "microgrid",
    "queue",
    "random_finite",
    "random_steady",
    "route",
    "sample_log",
    "wear",
]
MODELS = [name for name in __all__ if name != "sample_log"]


def by_name(text: str, seed: int | None = None) -> MDP:
    """An example written as on the command line: "microgrid" or "random_steady[states=50,actions=20]"."""
    name, arguments = split_options(text)
    if name not in MODELS:
        raise unknown("example", name, MODELS)
    parameters = inspect.signature(globals()[name]).parameters
    for argument in arguments.keys() - parameters.keys():
        raise unknown(f"argument of {name}:", argument, parameters)
    return globals()[name](**({"seed": seed} if seed is not None and "seed" in parameters else {}) | arguments)
