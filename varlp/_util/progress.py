"""Progress on a terminal or in a notebook, drawn by tqdm."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from varlp.errors import require

if TYPE_CHECKING:
    from tqdm import tqdm

Progress = bool | Callable[[str], object] | None
QUIET_SECONDS = 1.0  # unless progress was asked for, shorter work shows none
REFRESH_SECONDS = 0.25


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Meter:
    """A status line, or a bar if the `total` is known. A function as `progress` gets each line instead."""

    def __init__(self, progress: Progress, total: int | None = None) -> None:
        self._progress, self._total = progress, total
        self._shown = bool(progress) or (progress is None and _is_watched())
        self._due = QUIET_SECONDS if progress is None else 0.0
        self._bar: tqdm[None] | None = None

    def is_due(self, elapsed: float) -> bool:
        return self._shown and elapsed >= self._due

    def show(self, line: str, elapsed: float, done: int = 0) -> None:
        if not self._shown:
            return
        self._due = elapsed + REFRESH_SECONDS
        if callable(self._progress):
            self._progress(line if self._total is None else f"{done}/{self._total} {line}")
            return
        if self._bar is None:
            # tqdm's widget needs ipywidgets; its text bar works in a notebook too.
            module = require("tqdm.auto" if "ipywidgets" in sys.modules else "tqdm")
            bar = type("Bar", (module.tqdm,), {"monitor_interval": 0})  # no thread of its own
            layout = "{desc}" if self._total is None else None
            self._bar = bar(total=self._total, bar_format=layout, leave=False, dynamic_ncols=True)
        self._bar.n = done
        self._bar.set_description_str(line)

    def announce(self, line: str) -> None:
        """Explain a long wait at once, unless progress is switched off."""
        if callable(self._progress):
            self._progress(line)
        elif self._progress is not False and sys.stderr is not None:
            self.close()
            print(f"varlp: {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
