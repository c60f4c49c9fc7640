"""Results of LADAnova at several quantiles."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base.first_stage import FirstStage
from robustreg.base.model import RobustModel
from robustreg.base.regression import Regressors
from robustreg.base.saving import Storable
from robustreg.data import checks
from robustreg.data.caveats import Caveat, emit, held_back
from robustreg.data.sample import EFFECTS_ALONE
from robustreg.data.types import Columns, Frame
from robustreg.formula.sample import recipe_of
from robustreg.inference.interface import Entry, HypothesisTest, Memo
from robustreg.quantile import plots
from robustreg.quantile.joint import Joint
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.quantile.process_effects import ProcessEffects, uncrossed
from robustreg.quantile.results import LADAnovaResults, dither_notes, process_facts, process_notes
from robustreg.quantile.rif import UnconditionalEstimate
from robustreg.report import plotting
from robustreg.report.fits import parts_of
from robustreg.report.method_frame import with_method
from robustreg.report.summary import Summary, wald_section
from robustreg.storage import encoding
from robustreg.storage.schema import Codec, State, register_codec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
#: Coefficients or terms, by name.
Names: TypeAlias = Hashable | Iterable[Hashable] | None

#: A number this near to a fitted quantile names it.
SAME_QUANTILE = 1e-9
#: Predictions that are out of order by less than this, relatively, are equal.
ROUNDING = 1e-10

LEAST_SQUARES: Entry[NDArray] = Entry("anova.least squares")
SLOPES: Entry[NDArray] = Entry("anova.slopes")


class QuantileProcess(ProcessEffects, Storable):
    """Results of `LADAnova.fit` with a list of quantiles.

    ``res[0.25]`` is that quantile's `LADAnovaResults`, the same as from a fit of it alone. Iterating
    gives the quantiles. The tables are always DataFrames, since their columns need labels.

    Attributes
    ----------
    q : ndarray
        The quantiles, in rising order.
    model : LADAnova
        The model that was fitted.
    nobs : int
        The observations used.
    cov_type : str
        The covariance in use.
    seed : int
        The seed of the random weights, which all the quantiles share.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> model = rr.LADAnova.from_formula("foodexp ~ income", engel.load_pandas().data)
    >>> model.fit(q=[0.25, 0.5, 0.75], rng=0).params.round(2)
    q           0.25   0.50   0.75
    Intercept  95.48  81.48  62.40
    income      0.47   0.56   0.64
    """

    def __init__(
        self,
        model: RobustModel,
        estimates: list[LADEstimate],
        caveats: list[Caveat],
        memos: list[Memo] | None = None,
        memo: Memo | None = None,
        problems: Problems | None = None,
    ) -> None:
        first = estimates[0]
        self.model = model
        self.q = np.array([estimate.q for estimate in estimates])
        self.q.flags.writeable = False
        self.nobs = first.nobs
        self.cov_type = first.covariance.name
        self.seed = first.draws.seed

        self._estimates = estimates
        self._fit_caveats = caveats
        self._memos = memos or [Memo() for _ in estimates]
        self._memo = memo or Memo()
        self._problems = problems or model._problems_of(estimates)

    def __getitem__(self, q: float) -> LADAnovaResults:
        return self._member(self._position(q))

    def _position(self, q: float) -> int:
        if q not in self:
            fitted = checks.listing([f"{each:g}" for each in self.q], checks.NAMES_SHOWN)
            raise KeyError(f"the quantile {q!r} was not fitted; the quantiles are {fitted}")
        return int(np.abs(self.q - q).argmin())

    def __getattr__(self, name: str) -> NoReturn:
        message = f"'{type(self).__name__}' object has no attribute '{name}'"
        if not name.startswith("_") and (hasattr(LADAnovaResults, name) or name.startswith("anderson_rubin")):
            message += f": it belongs to one quantile, as in res[q].{name}"
        raise AttributeError(message)

    def __contains__(self, q: object) -> bool:
        return isinstance(q, Real) and bool(np.abs(self.q - float(q)).min() <= SAME_QUANTILE)

    def __iter__(self) -> Iterator[float]:
        return iter(self.q.tolist())

    def __len__(self) -> int:
        return len(self.q)

    # Coefficients

    @property
    def params(self) -> pd.DataFrame:
        """The estimates: a row for each coefficient, and a column for each quantile."""
        return self._by_quantile(member.params for member in self._members)

    @property
    def bse(self) -> pd.DataFrame:
        """Their asymptotic standard errors."""
        return self._by_quantile(self._of_each(lambda member: member.bse))

    @property
    def tvalues(self) -> pd.DataFrame:
        """The ratios ``params / bse``."""
        return self._by_quantile(self._of_each(lambda member: member.tvalues))

    @property
    def pvalues(self) -> pd.DataFrame:
        """P-values for each coefficient being zero, each at one quantile."""
        return self._by_quantile(self._of_each(lambda member: member.pvalues))

    @property
    def sad(self) -> pd.Series:
        """Twice the weighted check loss, by quantile."""
        return pd.Series([estimate.sad for estimate in self._estimates], self._quantiles)

    @property
    def effects(self) -> dict[str, pd.DataFrame]:
        """The effects of each absorbed factor, with a column for each quantile; empty without ``absorb``."""
        each = [member.effects for member in self._members]
        return {name: pd.concat([found[name] for found in each], axis=1, keys=self._quantiles) for name in each[0]}

    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Find asymptotic confidence intervals.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        uniform : bool
            Give each coefficient a band that holds at all the fitted quantiles at once. Its critical
            value is simulated, from the fit's seed.

        Returns
        -------
        DataFrame
            A row for each coefficient. The columns are by quantile, and then ``lower`` and ``upper``.
        """
        alpha = checks.probability("alpha", alpha)
        uniform = checks.flag("uniform", uniform)
        ends = self._intervals(np.arange(len(self._labels)), alpha, uniform=uniform)
        columns = pd.MultiIndex.from_product([self.q, ["lower", "upper"]], names=["q", None])
        return pd.DataFrame(ends.reshape(len(ends), len(columns)), self._labels, columns)

    def cov_params(self) -> pd.DataFrame:
        """Give the asymptotic covariance of all the estimates, within and across quantiles.

        Returns
        -------
        DataFrame
            Its rows and columns are by quantile, and then by coefficient.
        """
        self._joint.require_room()
        self._of_each(lambda member: member.bse)
        labels = pd.MultiIndex.from_product([self.q, self._labels], names=["q", None])
        if labels.empty:
            return pd.DataFrame(np.zeros((0, 0)), labels, labels)
        return pd.DataFrame(self._joint.covariance(np.eye(len(self._labels))), labels, labels)

    def test_equal(self, names: Names = None) -> HypothesisTest:
        r"""Test that the slopes are the same at every quantile.

        If they are, the regressors shift the response's distribution without changing its shape.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients or terms to test. By default, all but the constant.

        Returns
        -------
        HypothesisTest
            Wald's statistic and its asymptotic p-value.

        Notes
        -----
        For the differences d between neighbouring quantiles' coefficients, and their covariance V
        from `cov_params`, the statistic is

        .. math:: W = d' V^{-1} d.

        It is chi-squared, with a degree of freedom for each difference. With clusters, lags or the jackknife,
        it is referred to Hotelling's T-squared distribution. R's quantreg reports W over that number.

        References
        ----------
        Koenker, R. and Bassett, G. (1982). Robust tests for heteroscedasticity based on regression
        quantiles. Econometrica 50, 43-61.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import engel
        >>> model = rr.LADAnova.from_formula("foodexp ~ income", engel.load_pandas().data)
        >>> model.fit(q=[0.25, 0.5, 0.75], rng=0).test_equal().pvalue < 0.001
        True
        """
        if len(self) < 2:
            raise ValueError("test_equal needs two or more quantiles")
        coefficients = self._members[0]._inference.coefficients
        if names is None:
            functions = self._slopes()
            if not len(functions):
                raise ValueError("the model has no slope to test")
            null = "the slopes are the same at every quantile"
        else:
            positions = self._positions(names)
            functions = coefficients.restriction(coefficients.each[positions]).matrix
            null = f"the coefficients of {checks.listing(list(self._labels[positions]))} are the same at every quantile"

        self._joint.require_room()
        self._of_each(lambda member: member.bse)
        return self._joint.test_equal(functions, null)

    # Predictions, tables and plots

    def predict(
        self,
        exog: Frame | Columns | None = None,
        transform: bool = True,
        *,
        absorb: Columns | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Evaluate the fitted quantiles, sorted in each row so that they never cross.

        Parameters
        ----------
        exog, transform, absorb : optional
            As in `RegressionResults.predict`.
        **options : dict
            For a censored response, ``latent`` and ``censored``, as in `CensoredResults.predict`.

        Returns
        -------
        DataFrame
            A column for each quantile. ``attrs["sorted rows"]`` counts the rows that had to be sorted,
            and a crossing beyond sampling error gives a warning. ``res[q].predict`` gives the unsorted values.
        """
        if isinstance(self._estimates[0], UnconditionalEstimate):
            raise ValueError(
                "unconditional quantile regression predicts no observation's quantiles: use QuantileRegression"
            )
        predictions = self._of_each(lambda member: member.predict(exog, transform, absorb=absorb, **options))
        values = np.column_stack(predictions)
        crossed = int((-np.diff(values) > ROUNDING * np.abs(values[:, 1:])).any(axis=1).sum())
        if crossed and self.model.data.sample.absorbed is None:
            design, _ = Regressors(self.model.data.sample).at(exog, transform)
            for found in self._joint.check_crossing(design, values):
                emit(found)

        frame = pd.DataFrame(uncrossed(values), getattr(predictions[0], "index", None), self._quantiles)
        frame.attrs["sorted rows"] = crossed
        return frame

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate every estimate.

        Parameters
        ----------
        alpha : float
            The significance level; the intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``, by quantile and term.
        """
        tables = self._of_each(lambda member: member.tidy(alpha))
        table = pd.concat(tables, keys=self.q, names=["q"])
        return with_method(table, tables[0].attrs["method"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the fits, with their method, assumptions and caveats.

        Parameters
        ----------
        alpha : float
            The significance level; the intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        Summary
            A table for each quantile. It prints, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        alpha = checks.probability("alpha", alpha)
        sections = self._of_each(lambda member: wald_section(member._inference, alpha, f"Quantile {member.q:g}"))
        own = self._members[0]._own_words()
        sections += own.sections
        covariances = [member._inference.covariance for member in self._members]
        later = merged({member.q: member._inference.caveats(alpha) for member in self._members})

        facts = process_facts(self.model, self._estimates, covariances, own)
        notes = process_notes(self._estimates, covariances, own) + dither_notes(self._members)
        notes += [f"At q = {member.q:g}: {note}" for member in self._members for note in member._fit_notes(alpha)]
        absorbed = self.model.data.sample.absorbed
        if absorbed:
            notes += absorbed.notes(is_clustered=bool(self._estimates[0].n_clusters))
        if len(self._labels) == 0:
            sections = []
            notes = [EFFECTS_ALONE]
        notes += [found.message for found in self._fit_caveats + later]
        return Summary(own.title, facts, sections, notes)

    def plot(self, names: Names = None, ols: bool = True, *, alpha: float = 0.05, fig: Figure | None = None) -> Figure:
        """Draw each coefficient against the quantile, with its pointwise and uniform bands.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients or terms to draw; by default, all.
        ols : bool
            Add the least-squares estimate as a line.
        alpha : float
            The significance level; a band has the confidence level ``1 - alpha``.
        fig : Figure, optional
            The figure to draw in; by default a new one.

        Returns
        -------
        Figure
            A panel for each coefficient.
        """
        alpha = checks.probability("alpha", alpha)
        positions = np.arange(len(self._labels)) if names is None else self._positions(names)
        plotting.require_few_panels(len(positions))
        least_squares = self._least_squares() if checks.flag("ols", ols) else None
        estimates = self.params.to_numpy()
        uniform = self._intervals(positions, alpha, uniform=True)
        pointwise = self._intervals(positions, alpha, uniform=False)

        paths = []
        for place, position in enumerate(positions):
            line = None if least_squares is None else least_squares[position]
            paths.append(
                plots.Path(str(self._labels[position]), estimates[position], pointwise[place], uniform[place], line)
            )
        sample = self.model.data.sample
        ignored = ", ignoring censoring" * (sample.limits is not None or sample.event is not None)
        ignored += ", without instruments" * self._estimates[0].is_instrumented
        return plots.plot_process(self.q, paths, alpha, fig, f"least squares{ignored}")

    @property
    def first_stage(self) -> FirstStage:
        """With instruments, the first stages, which are the same at every quantile."""
        return self._members[0].first_stage

    def __repr__(self) -> str:
        described = self.model.formula or self.model.endog_names
        return f"<QuantileProcess: {described}, {checks.counted(len(self), 'quantile')}, {self.nobs} observations>"

    @cached_property
    def _members(self) -> list[LADAnovaResults]:
        return [self._member(position) for position in range(len(self))]

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self._problems, self._estimates, [member._inference for member in self._members], self._memo)

    def _member(self, position: int) -> LADAnovaResults:
        return self.model._results(self._estimates[position], self._memos[position], self._problems)

    def _of_each(self, figure: Callable[[LADAnovaResults], T]) -> list[T]:
        """A figure of each quantile, with one warning of each kind for them all."""
        figures = []
        caveats: dict[float, list[Caveat]] = {}
        for member in self._members:
            with held_back() as caveats[member.q]:
                figures.append(figure(member))
        for found in merged(caveats):
            emit(found)
        return figures

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self.model.data.labels)

    @property
    def _quantiles(self) -> pd.Index:
        return pd.Index(self.q, name="q")

    def _by_quantile(self, columns: Iterable[NDArray]) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(list(columns)), self._labels, self._quantiles)

    def _intervals(self, positions: NDArray, alpha: float, *, uniform: bool) -> NDArray:
        """By coefficient, quantile and end."""
        if uniform:
            self._joint.require_room()
        ends = self._of_each(lambda member: np.asarray(member.conf_int(alpha))[positions])
        if uniform:
            ends = self._joint.uniform_intervals(np.eye(len(self._labels))[positions], alpha)
        return np.stack(ends, axis=1)

    def _least_squares(self) -> NDArray:
        return self._memo.get(LEAST_SQUARES, self._problems.least_squares)

    def _positions(self, names: Names) -> NDArray:
        """The coefficients that have these names, or belong to these terms."""
        known = [str(label) for label in self._labels]
        return recipe_of(self.model.data.sample, known, self._estimates[0].space.constant).positions(names)

    def _slopes(self) -> NDArray:
        return self._memo.get(SLOPES, self._problems.slopes)

    def _without_data(self) -> Self:
        self.summary()
        self._least_squares()
        self._slopes()
        if not self._joint.is_too_large:
            self._joint.whitened_covariance()

        members = [copy.copy(member) for member in self._members]
        for member in members:
            member.remove_data()
        stripped = QuantileProcess(
            members[0].model,
            [member._estimate for member in members],
            [found.without_labels() for found in self._fit_caveats],
            [member._inference.memo for member in members],
            replace(self._memo.copy(), warned=[]),
        )
        return encoding.split(self)[1].without_rows(self.nobs).apply(stripped)


def merged(caveats: dict[float, list[Caveat]]) -> list[Caveat]:
    """One caveat of each code, which names the quantiles that have it. Its figures are those of the first."""
    codes: dict[str, dict[float, Caveat]] = {}
    for q, found in caveats.items():
        for each in found:
            codes.setdefault(each.code or each.text, {}).setdefault(q, each)

    combined = []
    for by_quantile in codes.values():
        (first_q, first), *others = by_quantile.items()
        if len(by_quantile) == len(caveats) and len(set(by_quantile.values())) == 1:
            combined.append(first)
            continue
        listed = checks.listing([f"{q:g}" for q, _ in others], checks.NAMES_SHOWN)
        combined.append(first.framed(f"At q = {first_q:g}: ", f" Likewise at q = {listed}." if others else ""))
    return combined


@parts_of.register
def _quantiles_of(process: QuantileProcess) -> dict[str, LADAnovaResults]:
    return {f"q={q:g}": process[q] for q in process}


def register_process(tag: str) -> None:
    """Give `QuantileProcess` its tag in the saved format."""

    def to_state(process: QuantileProcess) -> State:
        return {
            "model": process.model,
            "estimates": process._estimates,
            "caveats": process._fit_caveats,
            "memos": process._memos,
            "memo": process._memo,
        }

    def from_state(state: State) -> QuantileProcess:
        return QuantileProcess(**state)

    keys = ("model", "estimates", "caveats", "memos", "memo")
    register_codec(QuantileProcess, Codec(tag, keys, to_state, from_state, extensible=True))
