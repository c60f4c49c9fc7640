"""The first-stage fits and their table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base import saving
from robustreg.base.instruments import endogenous_names
from robustreg.base.model import RobustModel, assemble, register_model
from robustreg.base.pipeline import WaldModel
from robustreg.base.regression import RegressionResults
from robustreg.data import checks
from robustreg.data.caveats import emit, held_back
from robustreg.data.sample import Sample, whitened_design
from robustreg.formula.sample import FormulaSample
from robustreg.inference.choice import Estimator
from robustreg.inference.covariance import JointReference
from robustreg.inference.instruments import WEAK, Strengths, strengths_of, wald_along
from robustreg.inference.solution import Solution
from robustreg.report.method_frame import with_method
from robustreg.report.summary import Summary
from robustreg.report.tables import Section
from robustreg.solvers.instrumented import Instrumented
from robustreg.solvers.whitening import Whitened
from robustreg.storage.schema import Codec, State, register, register_codec

HEADINGS = {"partial_f": "partial F", "pvalue": "P>F", "conditional_f": "conditional F"}
#: The two-stage fit has already given these warnings.
ABOUT_OPTIONS = ("unused-groups", "unused-option")


def _least_squares(design: Whitened, y: NDArray, weights: NDArray | None) -> Solution:
    weights = np.ones(len(y)) if weights is None else weights
    weighted = design.z * weights[:, None]
    whitened = np.linalg.solve(weighted.T @ design.z, y @ weighted)
    resid = y - design.z @ whitened
    return Solution.of_scores(design, whitened, resid, weights * resid, weights)


def least_squares_strengths(system: Instrumented, estimator: Estimator) -> Strengths:
    """Of first stages by least squares."""
    exogenous = system.exogenous
    fits = [_least_squares(exogenous, system.centred_regressor(column), system.weights) for column in system.endogenous]
    coefs = [
        (system.centred_regressor(column) - fit.resid) @ exogenous.z / len(fit.resid)
        for column, fit in zip(system.endogenous, fits)
    ]
    statistics = [wald_along(coef @ system.excluded, system.excluded, fit, estimator) for coef, fit in zip(coefs, fits)]
    return strengths_of(statistics, list(zip(coefs, fits)), system.excluded, estimator)


class LeastSquares(WaldModel):
    """The first stage of a model that has none of its own."""

    _title = "Least-Squares Regression"
    _supports = ("weights", "groups")

    def _solve(self, sample: Sample) -> Solution:
        return _least_squares(whitened_design(sample), sample.used(sample.endog), sample.used(sample.weights))


@dataclass(frozen=True)
class Regressions:
    """The way to fit each first stage as a model of its own, with the covariance of the instrumented fit."""

    model: RobustModel
    estimate: Any  # a `WaldEstimate` that has `endogenous` and `n_instruments`

    @property
    def columns(self) -> dict[str, int]:
        """The position of each endogenous regressor, by name."""
        endogenous = self.estimate.endogenous
        return dict(zip(endogenous_names(self.model.data.sample, endogenous), endogenous))

    @property
    def n_instruments(self) -> int:
        """The number of excluded instruments in each."""
        return self.estimate.n_instruments

    @property
    def cov_type(self) -> str:
        """The covariance of each."""
        return self.estimate.analytic.name

    @property
    def have_rows(self) -> bool:
        """False after ``remove_data``, when none can be fitted."""
        return not self.model.data.sample.removed

    def fit(self, name: str) -> RegressionResults:
        """Regress one endogenous regressor on all the exogenous variables."""
        sample = _reduced_form(self.model.data.sample.require_rows(), self.columns[name], name)
        with held_back() as caveats:
            fit = self.regress(sample, self.columns[name])
        for found in caveats:
            if found.code not in ABOUT_OPTIONS:
                emit(found)
        return fit

    def regress(self, sample: Sample, column: int) -> RegressionResults:
        """Fit the reduced form of one column. By default that is by least squares."""
        return assemble(LeastSquares, sample).fit(cov_type=self.cov_type, maxlags=self.estimate.covariance.maxlags)


class FirstStage(Mapping[str, RegressionResults]):
    """Each endogenous regressor's regression on all exogenous variables, by name.

    It comes from a result's ``first_stage``. Each value is a result of its own, fitted when first asked
    for: by the loss of a Huber regression, or by least squares for a quantile regression.

    Parameters
    ----------
    strengths : Strengths
        The instruments' F statistics.
    regressions : Regressions
        The way to get each fit.
    """

    def __init__(self, strengths: Strengths, regressions: Regressions) -> None:
        self._strengths = strengths
        self._regressions = regressions
        self._columns = regressions.columns
        self._fits: dict[str, RegressionResults] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, name: str) -> RegressionResults:
        if name not in self._fits:
            self._fits[name] = self._regressions.fit(name)
        return self._fits[name]

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The strength of the instruments.

        Returns
        -------
        DataFrame
            By endogenous regressor: ``partial_f`` of the instruments, its ``df`` and asymptotic
            ``pvalue``, ``conditional_f`` given the other endogenous regressors, and whether that is
            ``weak`` (under 10, or not significant at 5%).
        """
        df = self._regressions.n_instruments
        reference = self._strengths.reference or JointReference(df, df=np.inf)
        table = {
            "partial_f": self._strengths.partial_f,
            "df": df,
            "pvalue": [reference.pvalue(df * value) for value in self._strengths.partial_f],
            "conditional_f": self._strengths.conditional_f,
            "weak": self._strengths.weak,
        }
        distribution = reference.name_for("the partial F", df)
        method = f"Wald test of the instruments ({distribution}, {self._regressions.cov_type} covariance)"
        return with_method(pd.DataFrame(table, list(self)), method)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the strength of the instruments, then each regression's coefficients.

        Parameters
        ----------
        alpha : float
            The significance level; the intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        Summary
            It prints, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        alpha = checks.probability("alpha", alpha)
        sections = [strength_section(self.diagnostics)]
        caveats = []
        for name, fit in self.items():
            (coefficients,) = fit._describe(alpha).sections
            caveats += [f"Regression of {name}: {found.message}" for found in fit._estimate.caveats]
            sections.append(replace(coefficients, title=f"Regression of {name}"))

        note = (
            f"Asymptotic tests with the {self._regressions.cov_type} covariance. F is the Wald statistic over its "
            f"degrees of freedom; under {WEAK} the instruments are weak, and anderson_rubin_set() is the safe interval."
        )
        return Summary("First-Stage Regressions", {}, sections, [note, *caveats])

    def _shown(self) -> Summary | pd.DataFrame:
        with held_back():  # the summary's notes have them
            return self.summary() if self._regressions.have_rows else self.diagnostics

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    def __reduce__(self) -> saving.Reduced:
        return saving.reduce(self)


def strength_section(diagnostics: pd.DataFrame) -> Section:
    """`FirstStage.diagnostics` as a summary shows it."""
    frame = diagnostics.assign(weak=np.where(diagnostics["weak"], "yes", "no"))
    if len(frame) == 1:
        frame = frame.drop(columns="conditional_f")  # it equals the partial F
    statistics = [HEADINGS[name] for name in frame if name.endswith("_f")]
    return Section(
        frame.rename(columns=HEADINGS), "First stage: the excluded instruments", pvalues=["P>F"], statistics=statistics
    )


def strength_note(diagnostics: pd.DataFrame) -> str:
    """How the p-values of that section are found."""
    return f"First stage: {diagnostics.attrs['method']}."


def _reduced_form(sample: Sample, column: int, name: str) -> Sample:
    """The same rows, with one regressor as the response and the exogenous variables as the design."""
    assert sample.instrument is not None and sample.instrument_labels is not None  # some regressor is endogenous
    reduced = replace(
        sample,
        endog=sample.exog[:, column].copy(),
        endog_name=name,
        exog=sample.instrument,
        labels=sample.instrument_labels,
        instrument=None,
        formula=None,
    )
    if isinstance(reduced, FormulaSample) and reduced.instrument_recipe is not None:
        return replace(reduced, recipe=reduced.instrument_recipe, instrument_recipe=None)
    return reduced


def _to_state(first: FirstStage) -> State:
    return {"strengths": first._strengths, "regressions": first._regressions, "fits": first._fits}


def _from_state(state: State) -> FirstStage:
    first = FirstStage(state["strengths"], state["regressions"])
    first._fits.update(state["fits"])
    return first


register_codec(FirstStage, Codec("huber.first stage", ("strengths", "regressions", "fits"), _to_state, _from_state))
register(Strengths, "huber.strengths", "partial_f", "conditional_f", "reference")
register(Regressions, "first stage.regressions", "model", "estimate")
register_model(LeastSquares, "first stage.model")
