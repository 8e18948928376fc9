"""Running one job in a child process under a hard time limit. An executor of any kind calls `run`."""

from __future__ import annotations

import contextlib
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from varlp._util.types import Json
from varlp.measures import Measure
from varlp.model import MDP

START_UP_SECONDS = 120.0  # for imports and building the model, which the time limit does not count
_BOOT = "import sys; sys.path[0] = sys.argv[1]; from varlp.study.worker import main; main()"
_children: set[subprocess.Popen[bytes]] = set()


@dataclass(frozen=True)
class Job:
    model: MDP | str  # a string is an example, which the child builds
    seed: int
    objective: Measure
    sense: str
    options: dict[str, Json]
    time_limit: float


def _kill(child: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        os.killpg(child.pid, signal.SIGKILL) if hasattr(os, "killpg") else child.kill()


def kill_all() -> None:
    for child in list(_children):
        _kill(child)


def run(job: Job) -> dict[str, Json]:
    """The run's row. A crash or a time-out is a row too."""
    command = [sys.executable, "-c", _BOOT, str(Path(__file__).parents[2])]
    row: dict[str, Json] = {}
    expired = threading.Event()
    with tempfile.TemporaryFile() as log:
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, start_new_session=True
        )
        assert child.stdin is not None and child.stdout is not None
        _children.add(child)

        def expire() -> None:
            expired.set()
            _kill(child)

        try:
            for seconds in (START_UP_SECONDS, job.time_limit):
                timer = threading.Timer(seconds, expire)
                timer.daemon = True
                timer.start()
                with contextlib.suppress(OSError, ValueError):  # the child died
                    if not row:
                        pickle.dump(job, child.stdin)
                        child.stdin.flush()
                    row = json.loads(child.stdout.readline())
                timer.cancel()
                if "status" in row or not row:
                    break
        finally:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(2)
            _kill(child)
            child.wait()
            _children.discard(child)
            for pipe in (child.stdin, child.stdout):
                with contextlib.suppress(OSError):
                    pipe.close()
        if "status" in row:
            return row
        if expired.is_set():
            return row | {
                "status": "time limit",
                "message": f"stopped after {job.time_limit if row else START_UP_SECONDS:g} s",
            }
        log.seek(0)
        last = log.read().decode(errors="replace").strip().splitlines()[-1:]
        return row | {"status": "crashed", "message": " ".join([f"exit code {child.returncode}.", *last])}
