"""The least that a new model must supply: least squares on the library's bases, against statsmodels."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import medium
from numpy.testing import assert_allclose

from robustreg.base.model import RobustModel
from robustreg.base.regression import RegressionResults
from robustreg.base.results import Estimate
from robustreg.data.sample import whitened_design
from robustreg.inference.choice import Sandwich
from robustreg.inference.interface import Coefficients, Memo
from robustreg.inference.solution import Linearised, Units
from robustreg.inference.wald import Wald
from robustreg.report.summary import Description, wald_section


class LeastSquares(RobustModel):
    def __init__(self, endog, exog, *, missing="raise"):
        super().__init__(endog, exog, missing)

    def fit(self):
        sample = self.data.sample
        space = whitened_design(sample, full_rank=True).space
        coef = np.linalg.lstsq(sample.exog, sample.endog, rcond=None)[0]
        estimate = Estimate(coef=coef, space=space, nobs=len(sample.endog), k_constant=1, caveats=[])
        return LeastSquaresResults(self, estimate)


class LeastSquaresResults(RegressionResults):
    def __init__(self, model, estimate, memo=None):
        sample = model.data.sample
        design = whitened_design(sample, full_rank=True)
        resid = sample.endog - sample.exog @ estimate.coef
        fit = Linearised(Units(design), influence=lambda: design.z * resid[:, None] / len(resid))

        coefficients = Coefficients(estimate.coef, sample.labels, estimate.space)
        self._normal = Wald(coefficients, memo or Memo(), lambda: Sandwich([]).covariance(fit))
        super().__init__(model, estimate, self._normal, self._normal)

    def _describe(self, alpha):
        return Description("Least Squares", facts={}, sections=[wald_section(self._normal, alpha)], notes=[])


def test_it_gets_formulas_inference_and_a_summary():
    ours = LeastSquares.from_formula("y ~ x + C(g)", medium()).fit()
    theirs = smf.ols("y ~ x + C(g)", medium()).fit(cov_type="HC0")
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(ours.get_prediction(medium()[:3]).se_mean, theirs.get_prediction(medium()[:3]).se_mean)
    assert f"{theirs.bse['x']:.4f}" in str(ours.summary())


def test_saving_it_asks_for_its_tags():
    with pytest.raises(TypeError, match="register it"):
        pickle.dumps(LeastSquares.from_formula("y ~ x", medium()).fit())
