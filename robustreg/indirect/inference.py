"""Inference in an indirect fit: Wald's from the simulated covariance, and the over-identification test."""

from __future__ import annotations

from scipy import special

from robustreg.indirect.estimate import IndirectEstimate
from robustreg.inference.coefficients import Coefficients
from robustreg.inference.covariance import Covariance
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.inference.laws import Student
from robustreg.inference.memo import Memo
from robustreg.inference.wald import Wald


class IndirectWald(Wald):
    """The fit has already made every draw, so nothing here needs the rows."""

    def __init__(self, estimate: IndirectEstimate, memo: Memo) -> None:
        space = estimate.space

        def covariance() -> Covariance:
            return Covariance(space.whiten_centred(space.recentre(estimate.root)), law=Student(estimate.df))

        super().__init__(Coefficients(estimate.coef, estimate.names, space), memo, covariance)
        self._estimate = estimate
        if estimate.maxlags is None:
            self.method = "asymptotic normal, with standard errors from simulated samples"
        else:
            self.method = f"asymptotic, from the data's own scores (HAC) with a t({estimate.df:.3g}) law"

    def test_overid(self) -> HypothesisTest:
        """Refer the fit's statistic to its chi-squared law."""
        df = self._estimate.overid_df
        if df == 0:
            raise ValueError("the model is exactly identified, so there is no over-identifying restriction to test")

        statistic = self._estimate.overid
        return HypothesisTest(
            statistic=statistic,
            pvalue=float(special.chdtrc(df, statistic)),
            df=df,
            method="Over-identification test (asymptotic chi-squared)",
            null="the model reproduces the auxiliary parameters",
        )
