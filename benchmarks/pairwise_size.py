"""How often pairwise rejects some true hypothesis at 5% with six observations in a cell, and its power."""

from harness import options, percent, simulate, table

import numpy as np
import pandas as pd

import robustreg as rr
from robustreg.inference import wald

#: The levels compared, those of a second factor, and the first level's scale and shift. The errors are t5.
DESIGNS = {
    "3 levels": (3, 1, 1, 0),
    "5 levels": (5, 1, 1, 0),
    "3 levels, one with 3 times the scale": (3, 1, 3, 0),
    "3 levels, averaged over a second factor": (3, 2, 1, 0),
    "power: 3 levels, one shifted by 2": (3, 1, 1, 2),
}
CELL = 6


def trial(rng, design):
    wald.BAND_BATCHES = 20  # fewer normal draws than the default, for time
    levels, others, scale, shift = DESIGNS[design]
    a, b = np.divmod(np.arange(levels * others * CELL) // CELL, others)
    y = rng.standard_t(5, len(a)) * np.where(a == 0, scale, 1) + shift * (a == 0)
    data = pd.DataFrame({"a": a, "b": b, "y": y})
    formula = "y ~ C(a) * C(b)" if others > 1 else "y ~ C(a)"

    median = rr.QuantileRegression.from_formula(formula, data).fit(n_draws=399, rng=rng)
    # No interval is sought at so small an alpha, which leaves the p-values as they are.
    tables = [median.pairwise("a", alpha=1e-6), median.pairwise("a", method="max-t")]
    tables += [model.from_formula(formula, data).fit().pairwise("a") for model in (rr.HuberRegression, rr.RankOneStep)]
    return [median.anova_table().loc["C(a)", "pvalue"], *(each["pvalue_joint"].min() for each in tables)]


if __name__ == "__main__":
    settings = options(__doc__, reps=500)
    rows = ([name, *map(percent, np.mean(simulate(trial, settings, name) <= 0.05, axis=0))] for name in DESIGNS)
    header = ["design", "median ANOVA", "median, max-drop", "median, max-t", "Huber", "rank"]
    table(f"Percent of {settings.reps} samples", header, rows)
