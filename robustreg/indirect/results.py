"""Results of IndirectInference."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special

from robustreg.base.model import RobustModel, assemble
from robustreg.base.results import RobustResults
from robustreg.data import checks
from robustreg.data.types import Columns, Frame
from robustreg.indirect.capped_call import exercise_boundary
from robustreg.indirect.estimate import IndirectEstimate, IndirectSpecification, simulator_of
from robustreg.indirect.simulators import GeometricBrownian
from robustreg.inference.covariance import Covariance, Student
from robustreg.inference.interface import Coefficients, HypothesisTest, Memo
from robustreg.inference.wald import Wald
from robustreg.report.method_frame import with_method
from robustreg.report.summary import Description, wald_section
from robustreg.report.tables import format_pvalue

TITLE = "Indirect Inference"
ESTIMATOR = "The indirect-inference estimate (Gouriéroux, Monfort and Renault 1993) was found by a local search."
#: The shared facts that belong to regressions.
OMITTED = ("Rows dropped (missing)", "Df Model", "Df Residuals")

#: The boundary needs a positive volatility, so the band's is at least this share of the estimate.
LEAST_SIGMA_SHARE = 1e-3


class IndirectWald(Wald):
    """The fit has already made every draw, so nothing here needs the rows."""

    def __init__(self, estimate: IndirectEstimate, memo: Memo) -> None:
        space = estimate.space

        def covariance() -> Covariance:
            return Covariance(space.whiten_centred(space.recentre(estimate.root)), law=Student(estimate.df))

        super().__init__(Coefficients(estimate.coef, estimate.names, space), memo, covariance)
        if estimate.maxlags is None:
            self.method = "asymptotic normal, with Monte Carlo standard errors from simulated samples"
        else:
            self.method = f"asymptotic, with HAC standard errors and a t({estimate.df:.3g}) distribution"


def facts(estimate: IndirectEstimate, process: str, overid: HypothesisTest | None) -> dict[str, str]:
    """The entries at the top."""
    entries = {
        "Process": process,
        "Auxiliary parameters": str(len(estimate.auxiliary)),
        "Simulated paths": str(estimate.n_paths),
        "Weighting": estimate.weighting,
    }
    if estimate.maxlags is not None:
        entries["HAC lags"] = str(estimate.maxlags)
    if overid is not None:
        entries["Over-identification P"] = format_pvalue(overid.pvalue)
    return entries


def notes(estimate: IndirectEstimate) -> list[str]:
    """The method, and what it assumes."""
    if estimate.maxlags is not None:
        return [
            f"{ESTIMATOR} P-values and intervals are asymptotic, with a t distribution. The HAC standard errors come "
            "from the observed scores of the auxiliary model, and include the simulation error.",
            "The standard errors assume short-range dependence, and allow heavy tails and volatility clustering.",
        ]
    return [
        f"{ESTIMATOR} P-values and intervals are asymptotic normal. The standard errors come from "
        f"{estimate.draws.n_draws:,} Monte Carlo replications, and include the simulation error.",
        "The standard errors assume that the model is correctly specified, since they are simulated from it.",
    ]


class IndirectResults(RobustResults):
    """Results of `IndirectInference.fit`.

    ``pvalues``, ``conf_int`` and ``test`` are Wald inference, from the covariance that `IndirectInference` gives.
    The model is not a regression, so ``resid`` and ``fittedvalues`` are None.
    """

    resid = None
    fittedvalues = None

    _t_covariances = ("HAC",)
    _estimate: IndirectEstimate
    _inference: IndirectWald

    def __init__(self, model: RobustModel, estimate: IndirectEstimate, memo: Memo | None = None) -> None:
        inference = IndirectWald(estimate, memo or Memo())
        named_model = _with_names(model, estimate.names)
        super().__init__(named_model, estimate, inference, wald=inference, labelled=estimate.labelled)
        self.cov_type = "simulated" if estimate.maxlags is None else "HAC"

    @property
    def auxiliary_params(self) -> NDArray:
        """The auxiliary estimate on the data. For a diffusion it is the Euler estimate."""
        return self._estimate.auxiliary.copy()

    def test_overid(self) -> HypothesisTest:
        r"""Test that the model reproduces all the auxiliary parameters.

        Returns
        -------
        HypothesisTest
            The statistic and its p-value.

        Notes
        -----
        For the gap g of `IndirectInference`, the auxiliary estimate's covariance V, and H paths, the
        statistic is the minimum of eq. 3.6 under the optimal weights, scaled for the simulation error:

        .. math:: \frac{H}{1 + H} \min_\theta g(\theta)' V^{-1} g(\theta).

        The gap is taken as linear about the estimate, so any ``weighting`` will do. The statistic is
        asymptotically chi-squared, with a degree of freedom for each over-identifying restriction.

        References
        ----------
        Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des modèles
        dynamiques. PhD thesis, Université de Montréal. Chapter 3.

        Examples
        --------
        >>> import numpy as np
        >>> from robustreg.indirect import IndirectInference
        >>> def normal(params, nobs, rng):
        ...     return params[0] + rng.standard_normal(nobs)
        >>> skewed = np.random.default_rng(0).exponential(size=500)
        >>> model = IndirectInference(skewed, normal, lambda y: [y.mean(), np.median(y)])
        >>> model.fit([1.0], rng=0).test_overid().pvalue < 0.001
        True
        """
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

    def exercise_boundary(
        self, tau: ArrayLike, rate: float, dividend: float, strike: float = 1.0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Find the Broadie-Detemple bound at the volatility of a fitted ``"gbm"``, with a confidence band.

        The boundary rises with the volatility, so the band comes from the endpoints of its asymptotic
        interval, and holds at all maturities at once. The fitted drift plays no part.

        Parameters
        ----------
        tau : float or array_like
            Times to maturity, in years.
        rate, dividend : float
            The yearly interest rate and dividend yield, as fractions.
        strike : float
            The call's strike price.
        alpha : float
            One minus the band's confidence level.

        Returns
        -------
        DataFrame
            By maturity, the ``boundary`` and the band's ``lower`` and ``upper`` ends.
        """
        if not isinstance(simulator_of(self.model), GeometricBrownian):
            raise ValueError("the exercise boundary needs a fitted 'gbm' model")
        times = checks.finite_vector("tau", tau)

        position = self._coefficients.position("sigma")
        fitted = self._coefficients.values[position]
        lower, upper = np.asarray(self.conf_int(alpha))[position]
        sigmas = {"boundary": fitted, "lower": max(lower, LEAST_SIGMA_SHARE * fitted), "upper": upper}

        table = {}
        for column, sigma in sigmas.items():
            table[column] = exercise_boundary(times, rate=rate, dividend=dividend, sigma=sigma, strike=strike)
        method = (
            f"a lower bound on the boundary, at sigma and at the ends of its asymptotic {100 * (1 - alpha):g}% interval"
        )
        return with_method(pd.DataFrame(table, pd.Index(times, name="tau")), method)

    def predict(self, exog: Frame | Columns | None = None, transform: bool = True) -> NoReturn:
        """Refuse to predict: there is no regression function.

        Parameters
        ----------
        exog, transform : optional
            As in the results of a regression.

        Raises
        ------
        ValueError
            Always.
        """
        raise ValueError("indirect inference fits no regression function to predict from")

    get_prediction = predict

    def _describe(self, alpha: float) -> Description:
        overid = self.test_overid() if self._estimate.overid_df else None
        return Description(
            title=TITLE,
            sections=[wald_section(self._inference, alpha)],
            facts=facts(self._estimate, simulator_of(self.model).title, overid),
            notes=notes(self._estimate),
            omitted=OMITTED,
        )


def _with_names(model: RobustModel, names: list[str]) -> RobustModel:
    """The model if its ``exog_names`` are these, and otherwise a copy that has them."""
    if model.data.labels == names:
        return model
    specification = IndirectSpecification(simulator_of(model), fitted_names=names)
    return assemble(type(model), model.data.sample, specification, model.data.known_constant)
