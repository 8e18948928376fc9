"""The record of the inner problems that a solve went through."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields

from varlp._util.display import data_frame, html_frame
from varlp._util.types import Frame

_IN_WORDS = {
    "dp": "dynamic programming, with no LP",
    "quantile": "quantile value iteration, with no LP",
    "decomposition": "decomposition (HiGHS on the master LP, dynamic programming for its columns)",
    "highs from a crash basis": "HiGHS on the whole LP, from a crash basis",
    "support": "graph search, with no LP",
}


@dataclass(frozen=True)
class Step:
    """One inner problem. `probability` is its optimal P(X ≤ target), and `value` the best objective so far.

    `rows` and `columns` are those of the LP that a solver saw. `seconds` includes `build_seconds` and `solver_seconds`.
    """

    target: float = math.nan
    probability: float = math.nan
    value: float = math.nan
    method: str = ""
    rows: int = 0
    columns: int = 0
    iterations: int = 0
    seconds: float = 0.0
    build_seconds: float = 0.0
    solver_seconds: float = 0.0


class Trace(tuple[Step, ...]):
    def to_frame(self) -> Frame:
        return data_frame([asdict(step) for step in self], columns=[field.name for field in fields(Step)])

    def methods_in_words(self) -> str:
        methods = dict.fromkeys(step.method for step in self)
        return "; ".join(_IN_WORDS.get(method, method) for method in methods)

    def _repr_html_(self) -> str:
        return html_frame(self.to_frame().drop(columns=["build_seconds", "solver_seconds"]).round(6), "trace")
