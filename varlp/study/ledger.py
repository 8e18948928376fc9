"""A study's rows, saved as each finishes so that an interrupted study can go on."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from varlp._util.atomic import PathLike
from varlp._util.display import data_frame
from varlp._util.types import Frame, Json
from varlp.api.cross_checking import overlap
from varlp.errors import ModelError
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
}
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
        def parsed(kind: Json, text: str) -> Json:
            return None if not text else text.lower() == "true" if kind is bool else kind(text)

        try:
            reader = csv.DictReader(io.StringIO(read_text(path)))
            if reader.fieldnames is not None and reader.fieldnames != list(COLUMNS):
                raise ValueError
            self.rows = {
                row["run"]: {name: parsed(kind, row[name]) for name, kind in COLUMNS.items()} for row in reader
            }
        except (ValueError, csv.Error):
            raise ModelError(
                f"{path} exists and is not a study as varlp saved it; choose another output, or delete it"
            ) from None

    def add(self, row: dict[str, Json]) -> None:
        self.rows[row["run"]] = dict.fromkeys(COLUMNS) | row
        peers = [
            each
            for each in self.rows.values()
            if each["instance"] == row["instance"] and each["status"] in ("solved", "infeasible")
        ]
        for each in peers if len(peers) > 1 else ():
            each["agrees"] = 2 * sum(_same(each, peer) for peer in peers) > len(peers)
        self._save()

    def _save(self) -> None:
        if self._path is not None:
            write_tables({"study": self.frame(self.rows)}, self._path)

    def frame(self, runs: Iterable[str]) -> Frame:
        frame = data_frame([self.rows[run] for run in runs], columns=list(COLUMNS))
        return frame.astype({name: _NULLABLE[kind] for name, kind in COLUMNS.items()})


def _same(one: dict[str, Json], other: dict[str, Json]) -> bool:
    if "infeasible" in (one["status"], other["status"]):
        return one["status"] == other["status"]
    return overlap((one["low"], one["high"]), (other["low"], other["high"]))
