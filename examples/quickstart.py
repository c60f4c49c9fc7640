"""One outlier, the District of Columbia, hides from least squares what the other 50 states show."""

import statsmodels.formula.api as smf
from statsmodels.datasets import statecrime

import robustreg as rr

states = statecrime.load_pandas().data
formula = "murder ~ poverty + hs_grad"
fits = {
    "OLS": smf.ols(formula, states).fit(cov_type="HC3"),
    "Median": rr.QuantileRegression.from_formula(formula, states).fit(rng=0),
    "Huber": rr.HuberRegression.from_formula(formula, states).fit(),
    "MM": rr.MMRegression.from_formula(formula, states).fit(),
}
print(rr.compare(fits, drop="Intercept", digits=2))
print(fits["Median"].summary())
