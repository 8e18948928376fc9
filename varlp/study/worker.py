"""One run of a study, in a process of its own.

The parent sends the job on standard input and keeps that pipe open; when it closes, this process ends.
"""

from __future__ import annotations

import contextlib
import importlib
import json
import os
import pickle
import re
import signal
import sys
import threading
import time
import warnings
from importlib import metadata
from pathlib import Path

from varlp._util.types import Json
from varlp.api.optimisation import solve
from varlp.api.options import Options
from varlp.errors import InfeasibleError, LimitError, VarlpError
from varlp.examples import by_name
from varlp.version import VERSION


def _peak_megabytes() -> float | None:
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) / 1000  # unlike getrusage, this does not inherit the parent's peak
    with contextlib.suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return None


def _versions(library: str) -> str:
    packages = ["numpy", "scipy", "highspy"] + [library] * (library in ("cvxpy", "pulp"))
    found = [f"varlp {VERSION}", f"python {sys.version.split()[0]}"]
    for package in packages:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found.append(f"{package} {metadata.version(package)}")
    return "; ".join(found)


def _outlive_nobody() -> None:
    while os.read(0, 1):
        pass
    if hasattr(os, "killpg"):
        os.killpg(0, signal.SIGKILL)  # a solver's own process too
    os._exit(1)


def main() -> None:
    report = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a solver prints stays out of the report
    job = pickle.load(sys.stdin.buffer)  # from the parent process, never from a file
    warnings.simplefilter("ignore")
    library = job.options["backend"].partition(":")[0]
    row: dict[str, Json] = {"versions": _versions(library)}
    # Importing is not solving. And on Windows, loading a native library hangs while another thread reads stdin.
    for module in (
        *Options(**job.options).method().backend.modules,
        "highspy",
        "psutil",
        "scipy.sparse.linalg",
        *["numba"] * (os.name == "nt"),
    ):
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
    threading.Thread(target=_outlive_nobody, daemon=True).start()
    try:
        mdp = by_name(job.model, job.seed) if isinstance(job.model, str) else job.model
        print(json.dumps(row), file=report)
        began = time.perf_counter()
        found = solve(mdp, job.objective, job.sense, Options(**job.options))
        row |= {"status": "solved", "value": found.value, "low": found.bounds[0], "high": found.bounds[1]}
        row |= {
            "certificate": found.certificate.holds,
            "seconds": time.perf_counter() - began,
            "steps": len(found.trace),
        }
        row |= {
            name: sum(getattr(step, name) for step in found.trace)
            for name in ("build_seconds", "solver_seconds", "iterations")
        }
    except VarlpError as error:
        kinds = {InfeasibleError: "infeasible", LimitError: "too large"}
        row |= {"status": kinds.get(type(error), "error"), "message": str(error)}
    print(json.dumps(row | {"peak_megabytes": _peak_megabytes()}), file=report, flush=True)
    os._exit(0)
