"""A problem that is ready to be searched."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from varlp.backends import Method
from varlp.backends.base import WarmStart
from varlp.measures import Measure
from varlp.measures.rows import Rows
from varlp.problem import Problem
from varlp.results.certificate import Grid
from varlp.search.inner import Inner
from varlp.settings.base import Family, Setting, Trimming

WarmStarts = weakref.WeakKeyDictionary[Setting, WarmStart]


@dataclass(frozen=True)
class Posed:
    """A `problem` in standard form, the `family` of its settings, and the `method` to use.

    `restate` turns a measure in a user's hook into one on the family's model. Problems that share a family may share
    their `warm_starts`.
    """

    problem: Problem
    family: Family
    method: Method
    restate: Callable[[Measure], Measure] = lambda measure: measure
    warm_starts: WarmStarts = field(default_factory=WarmStarts)

    @cached_property
    def direction(self) -> int:
        """+1 if high values of X are wanted, and -1 if low ones."""
        return self.problem.direction(self.family.mdp)

    def inner(self, grid: Grid, optimistic: bool = False, trimming: Trimming = Trimming()) -> Inner:
        """Its inner problems on a grid. The arguments are those of `Family.setting`."""
        setting = self.family.setting(grid, self.direction, optimistic, trimming)
        return Inner(
            setting,
            rows_of(setting, self.problem),
            self.method,
            self.warm_starts.setdefault(setting, WarmStart()),
            self.restate,
            self.problem.deterministic,
        )


def rows_of(setting: Setting, problem: Problem, with_then: bool = False) -> Rows:
    """The constraints; and that runs arrive, if the problem needs it. `with_then` counts the needs of `then` too."""
    rows = Rows()
    for name, constraint in problem.constraints.items():
        rows = constraint.added_to(rows, setting, name)
    unfinished = setting.finishing()
    if unfinished is not None and problem.needs_arrival(setting.mdp, with_then):
        return rows.avoiding(unfinished)
    return rows
