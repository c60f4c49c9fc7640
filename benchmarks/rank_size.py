"""RankOneStep: tables 2-4 of Hallin et al. as ratios, coverage, and adaptive scores."""

from harness import options, percent, simulate, table

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import robustreg as rr

LAWS = [(2, 0), (1.8, 0), (1.8, 0.5), (1.2, 0), (1.2, 0.5), (0.5, 0.5)]
# Mean squared errors of the first slope under LAWS, from 1,000 samples, by the number of regressors.
# Table 4 has no LAD row, so its errors are compared as ratios to those under the Gaussian law.
PAPER: dict[int, dict[Any, list[float]]] = {
    2: {
        "lad": [0.10674, 0.10411, 0.11638, 0.11560, 0.13396, 0.23233],
        "vdw": [0.06878, 0.07694, 0.08545, 0.15165, 0.14499, 0.49418],
        "wilcoxon": [0.07234, 0.07454, 0.08366, 0.12060, 0.12219, 0.29830],
        "laplace": [0.10674, 0.10411, 0.11638, 0.11560, 0.13396, 0.23232],
        (1.8, 0): [0.07088, 0.07457, 0.08310, 0.12976, 0.12820, 0.36304],
        (1.8, 0.5): [0.07104, 0.07683, 0.08139, 0.13562, 0.12398, 0.34625],
        (1.2, 0): [0.11613, 0.09812, 0.11040, 0.09641, 0.10971, 0.17458],
        (1.2, 0.5): [0.11416, 0.10382, 0.10822, 0.11455, 0.08917, 0.11282],
        (0.5, 0.5): [0.22575, 0.28311, 0.24386, 0.35926, 0.18999, 0.12103],
    },
    4: {
        "lad": [0.09995, 0.09992, 0.09548, 0.08495, 0.09984, 0.21871],
        "vdw": [0.06463, 0.06964, 0.07238, 0.11369, 0.11015, 0.35648],
        "wilcoxon": [0.06811, 0.06847, 0.06988, 0.09038, 0.09127, 0.22657],
        "laplace": [0.09995, 0.09992, 0.09548, 0.08495, 0.09984, 0.21871],
        (1.8, 0): [0.06755, 0.06735, 0.07021, 0.09908, 0.09562, 0.27044],
        (1.8, 0.5): [0.06686, 0.06914, 0.06977, 0.10095, 0.09397, 0.25358],
        (1.2, 0): [0.10763, 0.09229, 0.08986, 0.07061, 0.08406, 0.13542],
        (1.2, 0.5): [0.10332, 0.09233, 0.08567, 0.09036, 0.07037, 0.07636],
        (0.5, 0.5): [0.30150, 0.35030, 0.28818, 0.43049, 0.18807, 0.19423],
        "argmin vdw": [0.06513, 0.06968, 0.07266, 0.11310, 0.10956, 0.38167],
        "argmin wilcoxon": [0.06854, 0.06855, 0.07006, 0.09010, 0.09100, 0.23734],
    },
    6: {"vdw": [0.07707, 0.08821, 0.08935, 0.16485, 0.15258, 0.61554]},
    10: {"vdw": [0.07834, 0.09133, 0.08641, 0.16835, 0.15545, 1.4346]},
    15: {"vdw": [0.08894, 0.10969, 0.10539, 0.20918, 0.19621, 2.00335]},
}


def sample(rng: np.random.Generator, n: int, k: int, law: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    return stats.levy_stable.rvs(*law, size=n, random_state=rng), np.c_[np.ones(n), rng.uniform(-1, 1, (n, k))]


def slopes(y: np.ndarray, x: np.ndarray, name: Any) -> np.ndarray:
    if name == "lad":
        return rr.LADAnova(y, x).fit().params[1:]
    if isinstance(name, tuple):
        return rr.RankOneStep(y, x).fit(rr.StableScores(*name), steps=1).params[1:]
    return rr.RankOneStep(y, x).fit(name.split()[-1], "argmin" if "argmin" in name else "one-step", steps=1).params[1:]


def error_trial(rng: np.random.Generator, n: int, k: int, law: tuple[float, float], names: list[Any]) -> np.ndarray:
    """Each estimator's squared error: of the first slope, and averaged over all slopes."""
    y, x = sample(rng, n, k, law)
    squares = np.array([slopes(y, x, name) ** 2 for name in names])
    return np.array([squares[:, 0], squares.mean(axis=1)])


def paper_rows(settings: Any, k: int) -> Iterator[list[Any]]:
    printed = PAPER[k]
    names = list(printed) if k <= 4 else ["vdw", "argmin vdw"]
    cells, gaussian = [], ()
    for j, law in enumerate(LAWS):
        first, mean = simulate(error_trial, settings, 100, k, law, names, share=0.5 if k <= 4 else 0.25).swapaxes(0, 1)
        ours, theirs = mean.mean(axis=0), np.array([printed.get(name, [np.nan] * 6)[j] for name in names])
        relative = first / first.mean(axis=0)
        if k <= 4:
            ours, theirs, relative = ours / ours[0], theirs / theirs[0], relative - relative[:, :1]
        variance = relative.var(axis=0)
        if k > 4:
            gaussian = gaussian or (ours[0], theirs[0], variance[0])
            ours, theirs, variance = ours / gaussian[0], theirs / gaussian[1], variance + gaussian[2]
        error = np.sqrt(variance * (1 / 1000 + 1 / (k * len(first))))
        far = np.abs(np.log(ours / theirs)) > 3 * error + 0.005
        cells.append([f"{a:.2f}" + f" ({b:.2f}){'*' * int(c)}" * bool(b == b) for a, b, c in zip(ours, theirs, far)])
    yield from ([k, name, *row] for name, row in zip(names, zip(*cells)) if name != "lad")


def coverage_trial(rng: np.random.Generator, alpha: float) -> list[bool]:
    model = rr.RankOneStep(*sample(rng, 100, 2, (alpha, 0)))
    every_scores = ("wilcoxon", "vdw", rr.StableScores(alpha), "adaptive")
    fits = [model.fit(scores, steps=1, cov_type="slope") for scores in every_scores]
    slopes = [res.pvalues[1] > 0.05 for res in (*fits, model.fit(steps=1, cov_type="line-search"))]
    return [*slopes, fits[0].pvalues[0] > 0.05, fits[0].test("x1 = 0").pvalue <= 0.05]


def adaptive_rows(settings: Any) -> Iterator[list[Any]]:
    for law in LAWS:
        errors = simulate(error_trial, settings, 1000, 2, law, [law, "adaptive", "lad"], share=0.5)[:, 1].mean(axis=0)
        yield [law, errors[1] / errors[0], errors[1] / errors[2]]


if __name__ == "__main__":
    settings = options(__doc__, 2000)
    header = ["alpha", "wilcoxon", "vdw", "true", "adaptive", "line-search", "intercept", "aligned test's size"]
    alphas = (0.8, 1, 1.2, 1.5, 1.8, 2)
    rows = ([alpha, *map(percent, simulate(coverage_trial, settings, alpha).mean(axis=0))] for alpha in alphas)
    table("Coverage (%) of a slope's 95% interval, n = 100, two regressors", header, rows)
    table("MSE of adaptive scores, n = 1,000", ["law", "over the true scores'", "over LAD's"], adaptive_rows(settings))
    header = ["regressors", "scores", *map(str, LAWS)]
    title = "n = 100: ours (the paper's); * marks a gap of over three Monte Carlo standard errors"
    table(f"MSE over LAD's, {title}", header, (row for k in (2, 4) for row in paper_rows(settings, k)))
    table(
        f"MSE over the one-step estimate's under the Gaussian law, {title}",
        header,
        (row for k in (6, 10, 15) for row in paper_rows(settings, k)),
    )
