"""``fit_regularized``: from a model's sample to a lasso's solution, and its results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NoReturn, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from robustreg.base.effects import Effects, new_codes
from robustreg.base.model import RobustModel, without_rows
from robustreg.base.regression import Regressors, by_row, where_estimable
from robustreg.base.saving import Storable
from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Frame, Seed, Vector
from robustreg.data.warnings import UnavailableError
from robustreg.inference import tuning
from robustreg.inference.draws import take_seed
from robustreg.report import plotting
from robustreg.report.summary import Summary
from robustreg.report.tables import Section, format_number
from robustreg.solvers.huber_lasso import HuberLasso
from robustreg.solvers.lasso import Lasso, Penalised, QuantileLasso, dense
from robustreg.solvers.whitening import whiten
from robustreg.storage.schema import Codec, State, register, register_codec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Alpha: TypeAlias = "float | Columns | Literal['cv', 'pivotal']"

RULES = {
    "cv": f"The penalty was chosen by {tuning.FOLDS}-fold cross-validation, and applies to standardised regressors.",
    "pivotal": f"The penalty is pivotal (Belloni and Chernozhukov 2011), from {tuning.PIVOTAL_DRAWS} Monte Carlo "
    "draws, and applies to standardised regressors.",
    "given": "The penalty applies to the regressors in their own units.",
}
NO_INFERENCE = (
    "A penalised fit has no standard errors, p-values or intervals: the penalty biases the coefficients, and tests "
    "that ignore the selection over-reject. To test the selected regressors, fit them to new data."
)
#: A plot of the path names at most this many coefficients.
MOST_NAMED = 10


@dataclass(frozen=True)
class LassoLoss:
    """The check loss at `q`, or else Huber's with a `cutoff` in the units of the response."""

    q: float | None = None
    cutoff: float | None = None

    def __call__(self, x: object, free: NDArray, y: NDArray, weights: NDArray | None) -> Lasso:
        if self.cutoff is not None:
            return HuberLasso(x, free, y, weights, self.cutoff)
        return QuantileLasso(x, free, y, weights, self.q or 0.5)


@dataclass(frozen=True, kw_only=True)
class RegularizedEstimate:
    loss: LassoLoss
    rule: str
    alpha: float
    factors: NDArray  # each coefficient's penalty over alpha
    coef: NDArray
    effects: Effects | None
    nobs: int
    validated: NDArray | None  # the penalties that were tried, then their held-out losses in each fold
    path: NDArray | None = None  # the penalties, then the coefficients; once it has been asked for


class SampleProblem(tuning.PenalisedProblem):
    """The columns without a penalty are free, with a dummy for each absorbed level."""

    def __init__(self, sample: Sample, loss: LassoLoss, is_penalised: NDArray) -> None:
        self.is_penalised = is_penalised
        exog = sample.used(sample.exog)
        free = [exog[:, ~is_penalised]]
        for codes in sample.absorbed.codes if sample.absorbed else []:
            used = sample.used(codes)
            free.append(dense(sparse.csc_array((np.ones(len(used)), (np.arange(len(used)), used)))))
        y, weights = sample.used(sample.endog), sample.used(sample.weights)
        super().__init__(loss, exog[:, is_penalised], np.hstack(free[::-1]), y, weights, sample.absorbed is not None)

    def coef(self, found: Penalised) -> NDArray:
        """In the order of the design."""
        coef = np.empty(len(self.is_penalised))
        coef[self.is_penalised] = found.slopes
        coef[~self.is_penalised] = found.free[len(found.free) - np.sum(~self.is_penalised) :]
        return coef


def fit_regularized(
    model: RobustModel, loss_of: Callable[[tuning.PenalisedProblem], LassoLoss], alpha: Alpha, rng: Seed
) -> RegularizedResults:
    """`loss_of` is given the problem under the median's loss, from which it may take a scale."""
    sample = model.data.sample.require_rows()
    if sample.instrument is not None or sample.limits is not None or sample.event is not None:
        raise ValueError("a penalised fit takes neither instruments nor censoring: use fit(), or leave them out")
    generator = np.random.default_rng(take_seed(0 if rng is None else rng))
    rule = checks.option("alpha", alpha, ("cv", "pivotal")) if isinstance(alpha, str) else "given"
    given = _checked_penalties(1.0 if isinstance(alpha, str) else alpha, sample)
    problem = SampleProblem(sample, LassoLoss(q=0.5), given > 0)
    problem.make = loss = loss_of(problem)

    lasso = problem.lasso()
    level = float(given.max(initial=0))
    factors = given / (level or 1)
    clusters = next(iter(sample.clusterings()), None)
    validated = None
    if rule != "given":
        factors[given > 0] = tuning.standardising(lasso)
    own = factors[given > 0]
    if rule == "pivotal":
        level = tuning.pivotal_alpha(lasso, clusters, generator)
    if rule == "cv":
        splits = tuning.random_splits(lasso.n, clusters, generator)
        tried = problem.cross_validate(tuning.alpha_grid(lasso, own), own, splits)
        level, validated = float(tried.alphas[tried.best]), np.column_stack(tried)

    found = lasso.solve(level * own)
    coef = problem.coef(found)
    effects = None
    if (absorbed := sample.factors()) is not None:
        fitted = problem.x @ found.slopes + problem.free @ found.free
        effects = Effects.of(sample, absorbed, None, coef, fitted)
    estimate = RegularizedEstimate(
        loss=loss,
        rule=rule,
        alpha=level,
        factors=factors,
        coef=coef,
        effects=effects,
        nobs=lasso.n,
        validated=validated,
    )
    return RegularizedResults(model, estimate)


def checked_alpha(alpha: object) -> float:
    """A penalty that is one number."""
    if isinstance(alpha, float) and np.isinf(alpha):
        raise ValueError("alpha must be finite")
    return checks.number("alpha", alpha, 0, closed=True)


def _checked_penalties(alpha: float | Columns, sample: Sample) -> NDArray:
    """One for each column; zero for the first that is constant."""
    count = len(sample.labels)
    if isinstance(alpha, pd.Series | dict):
        if set(alpha.keys()) != set(sample.labels):
            raise ValueError(f"alpha must name each coefficient once: {checks.listing(sample.names)}")
        alpha = [alpha[label] for label in sample.labels]
    if np.ndim(alpha) == 0:
        penalties = np.full(count, checked_alpha(alpha))
    else:
        penalties = checks.finite_vector("alpha", np.asarray(alpha)).astype(float)
    if len(penalties) != count or (penalties < 0).any():
        raise ValueError(f"alpha must be one number, or {count}: one for each coefficient. None may be negative")
    exog = sample.used(sample.exog)
    penalties[np.flatnonzero((np.ptp(exog, axis=0) == 0) & (exog[0] != 0))[:1]] = 0
    if (
        np.ndim(alpha) == 0
        and penalties.all()
        and sample.absorbed is None
        and count < len(exog)
        and whiten(exog).spans_constant
    ):
        raise ValueError(
            "the regressors sum to a constant, as a full set of dummies does, so the penalty would shrink the "
            "intercept: put an intercept in the model"
        )
    if np.sum(penalties == 0) > len(exog):
        sample.require_tall()
    return penalties


class RegularizedResults(Storable):
    """Results of ``fit_regularized``. They have no standard errors or p-values, which would ignore the selection.

    Attributes
    ----------
    params : Series or ndarray
        The coefficients. Those that were not selected are exactly zero.
    alpha : float
        The penalty that was used; the largest, if each coefficient was given its own. From a rule, it applies to
        standardised regressors: to repeat the fit, give `penalties`.
    nobs : int
        The number of observations with a positive weight.
    """

    def __init__(self, model: RobustModel, estimate: RegularizedEstimate) -> None:
        self.model = model
        self._estimate = estimate
        self._sample = model.data.sample
        self._labels = pd.Index(self._sample.labels)
        self.params = self._by_name(estimate.coef)
        self.alpha = estimate.alpha
        self.nobs = estimate.nobs

    def _by_name(self, values: NDArray) -> Vector:
        return by_row(values.copy(), None if self._sample.index is None else self._labels)

    @property
    def penalties(self) -> Vector:
        """That of each coefficient, in its own units. Given as `alpha`, they repeat the fit."""
        return self._by_name(self.alpha * self._estimate.factors)

    @property
    def selected(self) -> list[str]:
        """The names of the penalised coefficients that are not zero."""
        return list(map(str, self._labels[(self._estimate.coef != 0) & (self._estimate.factors > 0)]))

    @property
    def path(self) -> pd.DataFrame:
        """The coefficients at 50 values of `alpha`, falling from the one that selects nothing."""
        estimate = self._estimate
        table = estimate.path
        if table is None:
            problem = SampleProblem(self._sample, estimate.loss, estimate.factors > 0)
            lasso, own = problem.lasso(), estimate.factors[estimate.factors > 0]
            alphas = tuning.alpha_grid(lasso, own, least=estimate.alpha if estimate.rule == "given" else None)
            table = np.column_stack([alphas, [problem.coef(found) for found in tuning.path(lasso, alphas, own)]])
            self._estimate = replace(estimate, path=table)
        return pd.DataFrame(table[:, 1:].copy(), pd.Index(table[:, 0], name="alpha"), self._labels)

    @property
    def cv_losses(self) -> pd.DataFrame:
        """With ``alpha="cv"``, the mean held-out loss at each penalty, with a column for each fold."""
        table = self._estimate.validated
        if table is None:
            raise UnavailableError("only a fit with alpha='cv' has held-out losses")
        return pd.DataFrame(table[:, 1:].copy(), pd.Index(table[:, 0], name="alpha")).rename_axis(columns="fold")

    @property
    def fittedvalues(self) -> Vector:
        """The fitted regression function at each observation."""
        return self.predict()

    @property
    def resid(self) -> Vector:
        """The response less `fittedvalues`."""
        return self._sample.require_rows().endog - self.predict()

    def predict(
        self, exog: Frame | Columns | None = None, transform: bool = True, *, absorb: Columns | None = None
    ) -> Vector:
        """Evaluate the fitted regression function.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New observations: the variables of the formula, or else the columns of the design.
        transform : bool
            If False, `exog` holds the columns of the design even though there is a formula.
        absorb : array_like, optional
            The new observations' levels of any absorbed factors, unless they are columns of `exog`.

        Returns
        -------
        Series or ndarray
            The predictions; NaN for an observation with a missing value.
        """
        design, index = Regressors(self._sample).at(exog, transform)
        values = design @ self._estimate.coef
        absorbed, effects = self._sample.absorbed, self._estimate.effects
        if absorbed is None or effects is None:
            return by_row(values, index)
        codes = absorbed.codes if exog is None else new_codes(absorbed, exog, absorb, index, len(design))
        return by_row(where_estimable(values + effects.at(codes), effects.determine(design, codes)), index)

    def plot_path(self, ax: Axes | None = None) -> Figure:
        """Draw the penalised coefficients against the penalty.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            Each line is a coefficient, standardised if the penalty was. The first to enter are named.
        """
        factors = self._estimate.factors
        if not factors.any():
            raise ValueError("no coefficient is penalised, so there is no path: give a positive alpha")
        is_given = self._estimate.rule == "given"
        path = (self.path * (1 if is_given else factors)).loc[:, factors > 0]
        path = path.loc[:, path.any()]
        if path.empty:
            raise ValueError("no regressor enters at any penalty, as can happen if the response has many ties")
        fig, ax = plotting.figure_and_axes(ax)
        for rank, column in enumerate(np.argsort(path.ne(0).to_numpy().argmax(axis=0), kind="stable")):
            style = (
                {"label": plotting.plain(path.columns[column])} if rank < MOST_NAMED else {"color": "0.8", "zorder": 1}
            )
            ax.plot(path.index, path.iloc[:, column], **style)  # type: ignore[arg-type]
        ax.axvline(self.alpha, color="black", ls="--", lw=1, label="penalty used")
        ax.set(xscale="log", xlabel="alpha", ylabel="coefficient" if is_given else "standardised coefficient")
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        return fig

    def summary(self) -> Summary:
        """Summarise the coefficients that are not zero.

        Returns
        -------
        Summary
            It prints, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        estimate, sample = self._estimate, self._sample
        loss = estimate.loss
        facts = {
            "Response": sample.endog_name,
            "Observations": str(self.nobs),
            **({"Quantile": f"{loss.q:g}"} if loss.cutoff is None else {"Huber cutoff": format_number(loss.cutoff)}),
            "Penalty (alpha)": format_number(self.alpha),
            "Selected": f"{len(self.selected)} of {np.count_nonzero(estimate.factors)}",
            **(sample.absorbed.facts() if sample.absorbed else {}),
        }
        table = pd.DataFrame({"coef": estimate.coef}, sample.names)[estimate.coef != 0]
        notes = [f"The exact minimiser of the mean loss plus a lasso penalty. {RULES[estimate.rule]}", NO_INFERENCE]
        if not estimate.factors.any():
            notes = ["No coefficient is penalised, so these are the ordinary estimates. For their tests, use fit()."]
            del facts["Selected"]
        title = f"Penalised {'Quantile' if loss.cutoff is None else 'Huber'} Regression Results"
        return Summary(title, facts, [Section(table)] if len(table) else [], notes)

    def _no_inference(self) -> NoReturn:
        """Not available for a penalised fit."""
        raise UnavailableError(NO_INFERENCE)

    bse = pvalues = tvalues = conf_int = cov_params = get_prediction = property(_no_inference)

    def __repr__(self) -> str:
        return f"<RegularizedResults: {len(self.selected)} selected, alpha = {self.alpha:.3g}>"

    def _without_data(self) -> Self:
        _ = self.path
        return type(self)(without_rows(self.model, 0, max(self.nobs, len(self._sample.endog))), self._estimate)


def _to_state(results: RegularizedResults) -> State:
    return {"model": results.model, "estimate": results._estimate}


_codec = Codec("lasso.results", ("model", "estimate"), _to_state, lambda state: RegularizedResults(**state), True)
register_codec(RegularizedResults, _codec)
register(LassoLoss, "lasso.loss", "q", "cutoff")
register(
    RegularizedEstimate,
    "lasso.estimate",
    "loss",
    "rule",
    "alpha",
    "factors",
    "coef",
    "effects",
    "nobs",
    "validated",
    "path",
)
