"""What a search on one setting returns."""

from __future__ import annotations

from dataclasses import dataclass

from varlp.backends.answer import Answer
from varlp.errors import NoFiniteOptimum
from varlp.measures.rows import Proof, Rows


class Infeasible(Exception):
    """No policy meets the rows. The caller works out why."""


def no_finite_quantile() -> NoFiniteOptimum:
    return NoFiniteOptimum(
        "no policy has a finite Value-at-Risk at this level: too many runs never arrive at the goal, which counts as "
        "the worst outcome, or runs can take any length of time; ask for a less extreme alpha, "
        "or loosen the constraints"
    )


@dataclass
class Optimum:
    """`value` is what the policy of `answer` reaches, and `limit` what the proofs show that none passes.

    `answer` is to the inner problem at `target`, under `rows`. A search for the limit alone has none.
    """

    value: float
    limit: float
    proofs: tuple[Proof, ...]
    answer: Answer | None = None
    rows: Rows = Rows()
    target: float | None = None
