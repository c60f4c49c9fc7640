"""Draw the README's picture: Engel's food budgets, under least squares and four robust fits."""

from pathlib import Path

import matplotlib.pyplot as plt
import statsmodels.formula.api as smf
from statsmodels.datasets import engel

import robustreg as rr

data, formula = engel.load_pandas().data, "foodexp ~ income"
fits = {
    "OLS": smf.ols(formula, data).fit(),
    "SignRegression": rr.SignRegression.from_formula(formula, data).fit(rng=0),
    "LADAnova": rr.LADAnova.from_formula(formula, data).fit(rng=0),
    "TwoStageHuber": rr.TwoStageHuber.from_formula(formula, data).fit(),
    "RankOneStep": rr.RankOneStep.from_formula(formula, data).fit(),
}
figure = plt.figure(figsize=(9.5, 3.4), layout="constrained")
left, right = figure.subfigures(1, 2)
fits["SignRegression"].conf_set().plot(ax=left.subplots())
left.axes[0].set(title="Exact 95% set of SignRegression", ylabel="slope on income")
rr.compare(fits).plot("income", fig=right)
right.axes[0].set(title="95% intervals for the slope")
figure.savefig(Path(__file__).parents[1] / "docs" / "_static" / "engel.png", dpi=110)
