"""The exercise boundary at 120 maturities against one 1,000-step NumPy binomial tree for each."""

from harness import seconds, table

import numpy as np

from robustreg.indirect import exercise_boundary


def tree(tau: float, rate: float = 0.03, dividend: float = 0.07, sigma: float = 0.2, steps: int = 1000) -> float:
    up, discount = np.exp(sigma * np.sqrt(tau / steps)), np.exp(-rate * tau / steps)
    chance = (np.exp((rate - dividend) * tau / steps) - 1 / up) / (up - 1 / up)
    payoffs = up ** np.arange(-steps, steps + 1.0) - 1
    values = np.maximum(payoffs[::2], 0)
    for k in range(1, steps + 1):
        values = np.maximum(discount * chance * values[1:] + discount * (1 - chance) * values[:-1], payoffs[k:-k:2])
    return values[0]


if __name__ == "__main__":
    taus = np.arange(1, 121) / 365
    ours, peer = (
        seconds(lambda: exercise_boundary(taus, 0.03, 0.07, 0.2), 21),
        seconds(lambda: list(map(tree, taus)), 3),
    )
    row = ["boundary, 120 maturities", 1e3 * ours, "120 trees", 1e3 * peer, peer / ours]
    table("Speed", ["task", "ours, ms", "peer", "peer, ms", "peer / ours"], [row])
