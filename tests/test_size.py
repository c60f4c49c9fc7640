"""A quick, seeded check of the size of each model's default test; and of the amount of code that a fit runs through."""

import sys
from pathlib import Path

import numpy as np
import pytest
from cases import dataset
from scipy import stats

import robustreg as rr

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")

N = 300
TRIALS = 300
#: A level of 10% has enough rejections to show a test that is too conservative.
ALPHA = 0.1
#: The chance that a test of exactly that size passes its bounds, whatever the seed.
CONFIDENCE = 0.999
FEWEST, MOST = stats.binom.interval(CONFIDENCE, TRIALS, ALPHA)


def heteroskedastic(rng):
    """The slope is zero, and the errors' scale grows with the regressor's size."""
    x = rng.uniform(-2, 2, N)
    return (0.1 + x**2) * rng.standard_t(3, N), np.column_stack([np.ones(N), x])


def rejections(pvalue):
    rng = np.random.default_rng(0)
    pvalues = np.array([pvalue(rng) for _ in range(TRIALS)])
    assert np.isfinite(pvalues).all()
    return np.sum(pvalues <= ALPHA)


def quantile(rng):
    return rr.QuantileRegression(*heteroskedastic(rng)).fit(n_draws=199, rng=rng).pvalues[1]


def huber(rng):
    return rr.HuberRegression(*heteroskedastic(rng)).fit().pvalues[1]


def rank(rng, **options):
    return rr.RankOneStep(*heteroskedastic(rng)).fit(**options).pvalues[1]


def sign(rng):
    """The joint test, which is exact. Its projections are conservative."""
    y, x = heteroskedastic(rng)
    return rr.SignRegression(y[:30], x[:30]).fit(n_draws=99, rng=rng).test((np.eye(2), [0, 0])).pvalue


def split(rng):
    """Bonferroni's bound on two exact tests: its size is between half its level and its level."""
    innovations = rng.standard_normal(N + 1)
    x = np.column_stack([np.ones(N), np.arange(N)])
    return rr.SplitSampleInference(innovations[1:] + 0.5 * innovations[:-1], x, ma=1).fit().pvalues[1]


@pytest.mark.parametrize("pvalue", [quantile, huber, rank, sign])
def test_the_default_test_has_its_size(pvalue):
    assert FEWEST <= rejections(pvalue) <= MOST


def test_the_split_sample_test_holds_its_level():
    fewest, _ = stats.binom.interval(CONFIDENCE, TRIALS, ALPHA / 2)
    assert fewest <= rejections(split) <= MOST


def test_the_bounds_catch_a_covariance_that_assumes_homoskedasticity():
    assert rejections(lambda rng: rank(rng, cov_type="slope")) > MOST


def test_a_quantile_fit_runs_through_few_files():
    data = dataset("engel")
    files = set()

    def summarise():
        return str(rr.QuantileRegression.from_formula("foodexp ~ income", data).fit(rng=0).summary())

    summarise()  # so that imports are not counted
    before = sys.getprofile()
    sys.setprofile(lambda frame, event, arg: files.add(frame.f_code.co_filename) if event == "call" else None)
    try:
        summarise()
    finally:
        sys.setprofile(before)
    ours = sorted(name for name in files if Path(name).is_relative_to(Path(rr.__file__).parent))
    assert 0 < len(ours) <= 35, ours
