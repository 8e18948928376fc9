"""Large dense models against one P @ v, growth on a slowly mixing queue, start-up, and reading. Needs 10 GB."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import arguments, at_most, in_child, in_turns, megabytes, show, show_machine, timed

import varlp
from varlp import ValueAtRisk


def dense(states: int, actions: int) -> tuple[float, float, float]:
    """Seconds to solve, seconds for one P @ v, and the process's peak memory over P's."""
    moves = varlp.examples.random_steady(states, actions).transitions
    P, R, vector = moves.array, moves.reward, np.ones(states)
    del moves
    product = timed(lambda: P.reshape(-1, states) @ vector)
    solve = timed(
        lambda mdp: varlp.maximize(mdp, ValueAtRisk(0.1)).value, lambda: varlp.MDP.from_arrays(P, R, "sas"), 3
    )
    return solve.seconds, product.seconds, megabytes() * 1e6 / P.nbytes


def queue(states: int) -> tuple[float, float]:
    """Seconds, and the megabytes that the model and its solve add to the process."""
    varlp.maximize(varlp.examples.maintenance(), ValueAtRisk(0.1))
    before = megabytes("VmRSS")
    solve = timed(lambda mdp: varlp.maximize(mdp, ValueAtRisk(0.1)).value, lambda: varlp.examples.queue(states), 3)
    return solve.seconds, megabytes() - before


def reading(rows: int, folder: Path) -> tuple[float, float]:
    """Seconds for varlp.read and pandas.read_csv, on shuffled rows with full-length probabilities."""
    import pandas

    rng, states, path = np.random.default_rng(0), rows // 20, folder / "large.csv"
    table = {
        "state": np.arange(rows) // 20,
        "action": np.array(["wait", "order", "sell", "scrap"])[np.arange(rows) // 5 % 4],
        "next_state": rng.integers(0, states, rows),
        "probability": rng.dirichlet(np.ones(5), rows // 5).ravel(),
        "reward": rng.integers(-9999, 9999, rows) / 100,
    }
    pandas.DataFrame(table).sample(frac=1, random_state=0).to_csv(path, index=False)
    ours, theirs = in_turns(
        lambda: timed(lambda: varlp.read(path), repeats=1),
        lambda: timed(lambda: pandas.read_csv(path), repeats=1).seconds,
        9,
    )
    return ours.seconds, theirs


def process(*command: str) -> float:
    return timed(lambda: subprocess.run([sys.executable, *command], check=True, capture_output=True), repeats=9).seconds


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    show_machine("pandas")
    shrink, rows = 10 if quick else 1, []
    for actions, goal in ((100, 20), (1000, 8)):
        size = (1000 // shrink, actions // shrink)
        solve, product, memory = in_child(dense, *size)
        rows.append(["dense {}×{}, s".format(*size), solve, "one P @ v", product, *at_most(solve / product, goal)])
    gigabytes = 8 * size[0] ** 2 * size[1] / 1e9
    rows.append(["its peak memory, GB", memory * gigabytes, "P", gigabytes, *at_most(memory, 1.15)])

    few = 10_000 // shrink**2
    for what, large, small, goal in zip(("s", "MB"), in_child(queue, 10 * few), in_child(queue, few), (15, 12)):
        rows.append(
            [
                f"queue, {10 * few:,} states, {what}",
                large,
                f"{few:,} states",
                small,
                *at_most(large / max(small, 1e-3), goal),
            ]
        )

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        varlp.write(varlp.examples.maintenance(), folder / "small.csv")
        ours = process("-m", "varlp", "solve", str(folder / "small.csv"), "--alpha", "0.1")
        imports = process("-c", "import scipy.sparse.linalg, highspy")
        rows.append(
            ["varlp solve on a small CSV, s", ours, "importing SciPy and highspy", imports, *at_most(ours / imports, 2)]
        )
        for count in (100_000 // shrink**2, 1_000_000 // shrink**2):
            ours, theirs = reading(count, folder)
            verdict = at_most(ours / theirs, 3)
            rows.append(
                [
                    f"reading {count:,} rows, s",
                    ours,
                    "pandas.read_csv",
                    theirs,
                    *(verdict if count > 100_000 else [verdict[0], "", ""]),
                ]
            )
    show(["work", "varlp", "against", "", "ratio", "goal", ""], rows)


if __name__ == "__main__":
    main()
