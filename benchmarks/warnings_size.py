"""What sets the warnings' thresholds: how often each is raised, beside how often a 5% test of the slope is wrong."""

from harness import options, table

from functools import partial

import numpy as np

import robustreg as rr
from validity_sections.trials import HEADER, Case, Outcome, run

QUICK = {rr.LADAnova: {"n_draws": 199, "rng": 0}, rr.TwoStageHuber: {"cov_type": "one-step"}, rr.RankOneStep: {}}
NAMES = {rr.LADAnova: "LAD", rr.TwoStageHuber: "Huber", rr.RankOneStep: "rank"}


def slope_test(model, y, x, truth, **given):
    res = model(y, np.column_stack([np.ones(len(y)), x]), **given).fit(**QUICK[model])
    return Outcome((float(res.t_test((np.eye(len(res.params))[1:2], truth)).pvalue),))


def capped(rng, model, n, share):
    x, e = rng.standard_normal((2, n))
    return slope_test(model, np.minimum(x + e, np.quantile(x + e, 1 - share)), x, truth=1)


def rounded(rng, model, step):
    x, e = rng.standard_normal((2, 200))
    return slope_test(model, step * np.round((x / 2 + e) / step), x, truth=0.5)


def masked(rng, model, share, columns, centre=8, n=100):
    x = rng.standard_normal((n, columns))
    y = 2 * x[:, 0] + rng.standard_t(4, n)
    count = int(share * n)
    x[:count, 0] = rng.normal(centre, 3 * centre / 8, count)
    y[:count] = rng.normal(-20, 5, count)
    return slope_test(model, y, x, truth=2, leverage_weights=True)


def clean(rng, model, n, columns, noise):
    x = rng.standard_normal((n, columns))
    errors = rng.standard_cauchy(n) if noise == "Cauchy" else rng.standard_normal(n) * np.exp(x[:, 0])
    return slope_test(model, 2 * x[:, 0] + errors, x, truth=2, leverage_weights=True)


def cases(design, trial, models=tuple(NAMES), **settings):
    return [Case(design, NAMES[model], partial(trial, model=model, **settings)) for model in models]


TABLES = {
    "A ceiling: `PILE_RATIO`, `REACHING_QUANTILE`, `REACHING_AVERAGE`": [
        case
        for n, share in ((400, 0.02), (400, 0.05), (400, 0.15), (5000, 0.005), (5000, 0.02))
        for case in cases(f"n = {n:,}, {share:.1%} at the ceiling", capped, n=n, share=share)
    ],
    "A response on a grid, n = 200: `HEAVY`, `MASS_SHARE`, `MASS_RATIO`": [
        case for step in (0.25, 0.5, 1, 2) for case in cases(f"step {step} error s.d.", rounded, step=step)
    ],
    "Leverage weights: `MANY_REJECTED`, `MUCH_WORSE`": [
        *(
            case
            for share, columns in ((0, 1), (0.2, 1), (0.3, 1), (0.4, 1), (0.4, 5))
            for case in cases(
                f"n = 100, p = {columns + 1}, {share:.0%} bad", masked, [rr.TwoStageHuber], share=share, columns=columns
            )
        ),
        *(
            case
            for n, columns in ((30, 3), (100, 8))
            for noise in ("Cauchy", "heteroskedastic")
            for case in cases(
                f"n = {n}, p = {columns + 1}, {noise} errors",
                clean,
                [rr.TwoStageHuber],
                n=n,
                columns=columns,
                noise=noise,
            )
        ),
    ],
}

if __name__ == "__main__":
    settings = options(__doc__, reps=1000)
    for title, chosen in TABLES.items():
        table(title, HEADER[:-1], (run(case, settings)[:-1] for case in chosen))
