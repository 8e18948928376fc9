"""A study's rows, saved as each finishes so that an interrupted study can go on."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from varlp._util.atomic import PathLike
from varlp._util.display import counted, data_frame
from varlp._util.types import Frame, Json
from varlp.api.cross_checking import overlap
from varlp.errors import ModelError, warn
from varlp.io.spreadsheet import write_tables
from varlp.tables.text import read_text

COLUMNS: dict[str, Json] = {
    "model": str,
    "seed": int,
    "backend": str,
    "search": str,
    "status": str,
    "value": float,
    "low": float,
    "high": float,
    "agrees": bool,
    "certificate": bool,
    "seconds": float,
    "build_seconds": float,
    "solver_seconds": float,
    "steps": int,
    "iterations": int,
    "peak_megabytes": float,
    "versions": str,
    "message": str,
    "instance": str,
    "run": str,
    "rescued": int,
    "primal_residual": float,
    "dual_residual": float,
    "duality_gap": float,
}
EARLIER_COLUMNS = list(COLUMNS)[:-4]  # of studies saved up to release 0.2
ANSWERED = ("solved", "infeasible", "rescued")  # the statuses of runs with a proven answer
_NULLABLE = {int: "Int64", bool: "boolean", float: "float64", str: "object"}


class Ledger:
    """`run` identifies a row's whole job, and `instance` its model and problem."""

    def __init__(self, path: PathLike | None) -> None:
        self._path = None if path is None else Path(path)
        self.rows: dict[str, dict[str, Json]] = {}
        if self._path is not None and self._path.suffix.lower() != ".csv":
            raise ModelError(f"a study is saved as CSV; end the name {path} in .csv")
        if self._path is not None and self._path.exists():
            self._read(self._path)
        self._save()  # an unwritable path fails now, not after the first run

    def _read(self, path: Path) -> None:
        try:
            reader = csv.DictReader(io.StringIO(read_text(path)))
            if reader.fieldnames not in (None, list(COLUMNS), EARLIER_COLUMNS):
                raise ValueError
            for saved in reader:
                self.rows[saved["run"]] = {name: _parsed(kind, saved.get(name)) for name, kind in COLUMNS.items()}
        except (ValueError, csv.Error):
            raise ModelError(
                f"{path} exists and is not a study as varlp saved it; choose another output, or delete it"
            ) from None

    def add(self, row: dict[str, Json]) -> None:
        """A run agrees if most runs on its instance have its answer.

        A rescued run's answer is proven, so it has a vote. But it is not its solver's, so is not said to agree itself.
        """
        self.rows[row["run"]] = dict.fromkeys(COLUMNS) | row
        peers = [
            each for each in self.rows.values() if each["instance"] == row["instance"] and each["status"] in ANSWERED
        ]
        for each in peers:
            if len(peers) > 1 and each["status"] != "rescued":
                each["agrees"] = 2 * sum(_same(each, peer) for peer in peers) > len(peers)
        self._save()

    def warn_of_unmeasured(self, runs: Iterable[str]) -> None:
        """Earlier releases did not notice a rescue, so their rows may flatter a solver."""
        count = sum(self.rows[run]["status"] == "solved" and self.rows[run]["rescued"] is None for run in runs)
        if count:
            warn(
                f"{self._path} has {counted(count, 'run')} that an earlier release saved as solved, without measuring "
                "the solver's own accuracy; delete those rows to run them again"
            )

    def _save(self) -> None:
        if self._path is not None:
            write_tables({"study": self.frame(self.rows)}, self._path)

    def frame(self, runs: Iterable[str]) -> Frame:
        frame = data_frame([self.rows[run] for run in runs], columns=list(COLUMNS))
        return frame.astype({name: _NULLABLE[kind] for name, kind in COLUMNS.items()})


def _parsed(kind: Json, text: str | None) -> Json:
    if not text:
        return None
    return text.lower() == "true" if kind is bool else kind(text)


def _same(one: dict[str, Json], other: dict[str, Json]) -> bool:
    """A run without bounds found the problem infeasible."""
    if one["low"] is None or other["low"] is None:
        return one["low"] is other["low"]
    return overlap((one["low"], one["high"]), (other["low"], other["high"]))
