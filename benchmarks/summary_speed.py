"""Quantile regression from the data to the printed table, against statsmodels, pyqreg2 and quantreg."""

from harness import in_turn, peak_bytes, regression, table

import warnings

import numpy as np
import patsy
import pyqreg
import statsmodels.api as sm
import statsmodels.formula.api as smf
from peers import WAGE_EQUATION, cps1988, quantreg

import robustreg as rr

HEADER = ["job", "ours, ms", "peer", "peer, ms", "peer / ours"]
QUANTILES = np.arange(1, 20) / 20


def row(job, ours, name, peer, repeats):
    own, other = in_turn(ours, peer, repeats=repeats)
    return [job, 1e3 * own, name, 1e3 * other, other / own]


def one_quantile(data, ours, paper, statsmodels, pyqreg2, least_squares, repeats):
    def summary(model):
        return lambda: str(model().fit().summary())

    jobs = [*map(summary, (ours, paper, statsmodels, least_squares)), lambda: pyqreg2().fit(0.5).bse]
    own, by_refits, quantreg_time, ols, pyqreg_time = in_turn(*jobs, repeats=repeats)
    for name, other in (
        ("statsmodels QuantReg", quantreg_time),
        ("pyqreg2, fit and errors", pyqreg_time),
        ("statsmodels OLS", ols),
    ):
        yield [data, 1e3 * own, name, 1e3 * other, other / own]
    yield [f"{data}, LADAnova", 1e3 * by_refits, "statsmodels QuantReg", 1e3 * quantreg_time, quantreg_time / by_refits]


def simulated(n, repeats):
    y, x = regression(n, 10)
    models = (
        lambda model=model: model(y, x)
        for model in (rr.QuantileRegression, rr.LADAnova, sm.QuantReg, pyqreg.QuantReg, sm.OLS)
    )
    return one_quantile(f"{n:,} x 10", *models, repeats)


def summaries():
    wages = cps1988()

    def pyqreg2(formula, data):
        y, x = patsy.dmatrices(formula, data)  # its own formula function cannot see np
        return pyqreg.QuantReg(np.ravel(y), np.asarray(x))

    makers = (rr.QuantileRegression.from_formula, rr.LADAnova.from_formula, smf.quantreg, pyqreg2, smf.ols)
    yield from simulated(5000, repeats=21)
    yield from one_quantile("CPS1988", *(lambda make=make: make(WAGE_EQUATION, wages) for make in makers), repeats=7)
    yield from simulated(100_000, repeats=5)
    yield from simulated(1_000_000, repeats=1)


def process():
    wages = cps1988()
    model = rr.LADAnova.from_formula(WAGE_EQUATION, wages)

    def fit(**options):
        return rr.QuantileRegression.from_formula(WAGE_EQUATION, wages).fit(q=QUANTILES, progress=False, **options)

    with quantreg(model.endog, model.exog) as task:
        kernel = ('quantreg summary(se="ker")', task("kernel"))
        yield row("estimates", lambda: fit().params, "quantreg pfnb", task("process"), repeats=9)
        yield row("summary", lambda: str(fit().summary()), *kernel, repeats=3)


def memory():
    y, x = regression(200_000, 10)
    for count in (1, 3, 19):

        def job(count=count):
            res = rr.QuantileRegression(y, x).fit(q=np.arange(1, count + 1) / (count + 1), progress=False)
            return res.summary(), res.cov_params()

        yield [count, peak_bytes(job) / x.nbytes]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table("The median, from the data to the printed summary", HEADER, summaries())
    table("19 quantiles of the wage equation on CPS1988", HEADER, process())
    table("Peak memory of a summary and a joint covariance, 200,000 x 10", ["quantiles", "times the design"], memory())
