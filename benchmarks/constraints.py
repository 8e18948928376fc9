"""The default backend beside the two methods that it chooses between, as constraints and states grow."""

import math

import models
from common import agree, arguments, at_most, show, show_machine, timed

import varlp
from varlp import Mean, ValueAtRisk

PATIENCE = 120  # seconds


def run(states: int, count: int, backend: str, limit: float) -> tuple[float, float]:
    """The value and the seconds; nan and inf past the limit."""
    limits = [Mean(f"q{k}") <= 0.495 for k in range(count)]

    def solve(mdp: varlp.MDP) -> float:
        return varlp.maximize(
            mdp, ValueAtRisk(0.1), start=0, subject_to=limits, backend=backend, time_limit=limit
        ).value

    try:
        found = timed(solve, lambda: models.budgeted(states, count), 5 if states * count <= 4000 else 1)
    except varlp.LimitError:
        return math.nan, math.inf
    return found.result, found.seconds


def main() -> None:
    quick, rows = arguments(__doc__).parse_args().quick, []
    show_machine()
    run(20, 1, "highs", 60)
    for states in (30,) if quick else (200, 2000):
        for count in (1, 5) if quick else (1, 5, 20, 100):
            value, default = run(states, count, "highs", PATIENCE)
            if default == math.inf:
                rows.append([states, count, f"over {PATIENCE}", *[""] * 5])
                continue
            others = [run(states, count, name, 1.2 * default + 1) for name in ("highs:whole", "highs:decomposition")]
            for other, seconds in others:
                agree("the backends", value, other if seconds < math.inf else value)
            times = [seconds if seconds < math.inf else "slower" for _, seconds in others]
            rows.append(
                [
                    states,
                    count,
                    default,
                    *times,
                    *at_most(default / min(1.2 * default + 1, *(each for _, each in others)), 1.5),
                ]
            )
    show(["states", "constraints", "default, s", "whole LP, s", "decomposition, s", "ratio", "goal", ""], rows)


if __name__ == "__main__":
    main()
