"""Models that only the benchmarks and tests use. Those that teach are in `varlp.examples`."""

import math

import numpy as np

from varlp import MDP


def retirement(levels: int = 41) -> MDP:
    """Draw 1 to 3 units a year from a fund with none, half or all in shares. The reward is the root of the draw."""
    rows: list[tuple[int, str, int, float, float]] = [(0, "ruined", 0, 1, 0)]
    for wealth in range(1, levels):
        for draw in range(1, min(wealth, 3) + 1):
            for shares in (0, 0.5, 1):
                growth = 1 + shares * np.array([-0.17, 0.06, 0.24]) + (1 - shares) * 0.015
                for fund, chance in zip(np.minimum((wealth - draw) * growth, levels - 1), (0.2, 0.5, 0.3)):
                    lottery = {math.floor(fund): 1 - fund % 1, math.floor(fund) + 1: fund % 1}  # keeps the mean
                    rows += [
                        (wealth, f"{draw} at {shares}", to, chance * p, math.sqrt(draw))
                        for to, p in lottery.items()
                        if p
                    ]
    return MDP.from_table(rows)


def plant(loss: float = 2_500_000.37) -> MDP:
    """A disaster some 2,000 times a day's income, about once in a million days."""
    days = {
        "up": {"run": [("up", 0.899999, 1250.75), ("worn", 0.1, 1250.75), ("down", 0.000001, -loss)]},
        "worn": {"run": [("worn", 0.999997, 1010.15), ("down", 0.000003, -loss)], "service": [("up", 1.0, -610.2)]},
        "down": {"repair": [("up", 1.0, -9000.0)]},
    }
    return MDP.from_function(days.__getitem__, days)


def shop(capacity: int = 19) -> MDP:
    """Packs of three, and a binomial demand of 0 to 8."""
    rows = []
    for stock, packs, asked in np.ndindex(capacity + 1, 6, 9):
        if (shelf := stock + 3 * packs) <= capacity:
            profit = 6 * min(asked, shelf) - 9 * packs - stock - 3 * bool(packs)
            rows.append((stock, 3 * packs, max(shelf - asked, 0), math.comb(8, asked) / 2**8, profit))
    return MDP.from_table(rows)


def budgeted(states: int = 200, budgets: int = 100, seed: int = 0) -> MDP:
    """Four actions of five random outcomes each, and uniform quantities named q0, q1, ..."""
    draw, (state, action, _) = np.random.default_rng(seed), np.indices((states, 4, 5)).reshape(3, -1)
    columns = {"state": state, "action": action, "next_state": draw.integers(states, size=len(state))}
    columns |= {
        "probability": draw.dirichlet([1] * 5, 4 * states).ravel(),
        "reward": draw.uniform(0, 10, len(state)).round(2),
    }
    return MDP.from_table(columns | {f"q{k}": draw.random(4 * states).repeat(5) for k in range(budgets)})
