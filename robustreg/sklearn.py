"""Estimators for scikit-learn's pipelines, over the same solvers as the formula models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import d2_pinball_score
    from sklearn.model_selection import GroupKFold, check_cv
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'robustreg.sklearn needs scikit-learn 1.6 or later: install it with pip install "robustreg[sklearn]"'
    ) from error

from robustreg.base.regularized import LassoLoss, checked_alpha
from robustreg.data import checks
from robustreg.data.caveats import held_back
from robustreg.huber.lasso import huber_loss
from robustreg.huber.model import HuberRegression
from robustreg.huber.stages import MEDIAN, USUAL_K
from robustreg.inference import tuning
from robustreg.mm.model import MMRegression
from robustreg.mm.solution import USUAL_EFFICIENCY
from robustreg.quantile.model import QuantileRegression
from robustreg.rank.model import RankOneStep
from robustreg.solvers.lasso import Penalised, dense
from robustreg.solvers.whitening import column_space

__all__ = ["HuberRegressor", "MMRegressor", "QuantileRegressor", "QuantileRegressorCV", "RankRegressor"]


class _Linear(RegressorMixin, BaseEstimator):
    """A subclass finds the coefficients of a problem whose only free column is any intercept."""

    fit_intercept: bool

    def _solve(self, problem: tuning.PenalisedProblem) -> Penalised:
        raise NotImplementedError

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The regressors, of any rank. Without a penalty, a column that depends on earlier ones gets a zero.
        y : array_like of shape (n_samples,)
            The response.
        sample_weight : array_like of shape (n_samples,), optional
            Multipliers of each observation's loss.

        Returns
        -------
        self
            With ``coef_`` and ``intercept_``.
        """
        return self._keep(self._solve(self._problem(X, y, sample_weight)[0]))

    def predict(self, X: Any) -> NDArray:
        """Evaluate the fitted regression function.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The regressors.

        Returns
        -------
        ndarray
            The predictions. Several quantiles have a column each, sorted so that they never cross.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        predicted = X @ self.coef_.T + self.intercept_
        return np.asarray(predicted if predicted.ndim == 1 else np.sort(predicted, axis=1))

    def _problem(self, X: Any, y: ArrayLike, weights: ArrayLike | None) -> tuple[tuning.PenalisedProblem, NDArray]:
        """That of the median, and a mask of its rows: those that have a positive weight."""
        X, response = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, y_numeric=True)
        X = sparse.csc_matrix(X) if sparse.issparse(X) else X
        given = _checked_weights(weights, len(response))
        used = np.ones(len(response), dtype=bool) if given is None else given > 0
        free = np.ones((used.sum(), int(checks.flag("fit_intercept", self.fit_intercept))))
        rows = X if used.all() else X[used], free, response[used].astype(float), None if given is None else given[used]
        return tuning.PenalisedProblem(LassoLoss(q=MEDIAN), *rows), used

    def _keep(self, found: Penalised) -> Self:
        self.coef_ = found.slopes
        self.intercept_ = found.free.sum(axis=-1)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class _Modelled(_Linear):
    """One that has a formula model."""

    def _model_fit(self, y: NDArray, exog: pd.DataFrame, weights: NDArray | None, groups: Any, **options: Any) -> Any:
        raise NotImplementedError

    def inference(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, *, groups: Any = None, **options: Any
    ) -> Any:
        """Fit the corresponding model of robustreg, for its standard errors, tests and diagnostics.

        Parameters
        ----------
        X, y, sample_weight : array_like
            As in `fit`. Columns that depend on earlier ones are left out.
        groups : array_like, optional
            Cluster labels.
        **options : dict
            Further arguments of that model's ``fit``, such as ``cov_type``.

        Returns
        -------
        results
            With ``summary()``. The estimator itself does not change.
        """
        if getattr(self, "alpha", 0) != 0:
            raise ValueError("a penalised fit has no valid standard errors or p-values: set alpha=0")
        values = dense(check_array(X, accept_sparse="csc", dtype=np.float64))
        exog = pd.DataFrame(values, columns=getattr(X, "columns", [f"x{j}" for j in range(values.shape[1])]))
        if self.fit_intercept:
            exog.insert(0, "Intercept", 1.0)
        weights = _checked_weights(sample_weight, len(exog))
        kept = column_space(np.ascontiguousarray(exog if weights is None else exog[weights > 0])).kept
        labels = None if groups is None else np.asarray(groups)
        return self._model_fit(np.asarray(y), exog.iloc[:, np.sort(kept)], weights, labels, **options)

    def _solve(self, problem: tuning.PenalisedProblem) -> Penalised:
        exog = _without_penalty(problem).free
        kept = np.sort(column_space(exog).kept)
        if len(exog) == 1:
            raise ValueError(f"{type(self).__name__} cannot be fitted to 1 sample")
        coef = np.zeros(exog.shape[1])
        with held_back():  # they are about the inference
            coef[kept] = self._model_fit(problem.y, pd.DataFrame(exog[:, kept]), problem.weights, None).params
        return Penalised(*np.split(coef, [problem.free.shape[1]]))


class _Quantiles(_Linear):
    """One quantile, or a rising list of them."""

    quantile: float | ArrayLike

    def _quantiles(self) -> list[float]:
        quantiles = [checks.probability("quantile", q) for q in np.atleast_1d(np.asarray(self.quantile, dtype=object))]
        if not quantiles or (np.diff(quantiles) <= 0).any():
            raise ValueError(f"quantile must be a number, or a list in rising order, not {self.quantile!r}")
        return quantiles

    def _stacked(self, values: Any) -> Any:
        return np.array(values) if np.ndim(self.quantile) else values[0]

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Find the share of the check loss that the regressors explain.

        Parameters
        ----------
        X, y, sample_weight : array_like
            As in `fit`.

        Returns
        -------
        float
            scikit-learn's ``d2_pinball_score``, averaged over the quantiles. R-squared would reward the mean.
        """
        columns = self.predict(X).reshape(-1, len(self._quantiles())).T
        pairs = zip(columns, self._quantiles())
        return float(np.mean([d2_pinball_score(y, each, sample_weight=sample_weight, alpha=q) for each, q in pairs]))


class QuantileRegressor(_Quantiles, _Modelled):
    """Linear quantile regression with an optional lasso penalty, solved exactly.

    Parameters
    ----------
    quantile : float or list of float
        The quantile, or several in rising order.
    alpha : float or "pivotal"
        The penalty, on the scale of scikit-learn's own class, whose default is 1. ``"pivotal"`` needs no tuning, and
        penalises standardised columns.
    fit_intercept : bool
        Whether to add an intercept, which is not penalised.

    Attributes
    ----------
    coef_, intercept_ : ndarray
        With a first axis for a list of quantiles.
    """

    def __init__(
        self, quantile: float | ArrayLike = 0.5, alpha: float | Literal["pivotal"] = 0.0, *, fit_intercept: bool = True
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept

    def _solve(self, problem: tuning.PenalisedProblem) -> Penalised:
        posed = _posed(problem, self.alpha)
        fits = [_solution(problem, posed, LassoLoss(q=q), self.alpha) for q in self._quantiles()]
        return Penalised(*map(self._stacked, zip(*fits)))

    def _model_fit(self, y: NDArray, exog: pd.DataFrame, weights: NDArray | None, groups: Any, **options: Any) -> Any:
        return QuantileRegression(y, exog, weights, groups).fit(self._stacked(self._quantiles()), **options)


class QuantileRegressorCV(_Quantiles):
    """Quantile regression whose lasso penalty, on standardised columns, is chosen by cross-validation.

    Parameters
    ----------
    quantile : float or list of float
        The quantile, or several in rising order. Each gets its own penalty.
    alphas : int or array_like
        The positive penalties to try, or how many to place below the one that selects nothing.
    cv : int, splitter or iterable, optional
        As in scikit-learn; by default five folds, in order. With `groups`, a number of folds keeps them whole.
    fit_intercept : bool
        Whether to add an intercept, which is not penalised.

    Attributes
    ----------
    coef_, intercept_, alpha_ : ndarray
        With a first axis for a list of quantiles. The penalty equals `QuantileRegressor`'s after ``StandardScaler``.
    alphas_, loss_path_ : ndarray
        The penalties that were tried, and their mean held-out losses, with a last axis for the folds.
    """

    def __init__(
        self,
        quantile: float | ArrayLike = 0.5,
        *,
        alphas: int | ArrayLike = 50,
        cv: Any = None,
        fit_intercept: bool = True,
    ) -> None:
        self.quantile = quantile
        self.alphas = alphas
        self.cv = cv
        self.fit_intercept = fit_intercept

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Choose the penalty, and fit all the observations with it.

        Parameters
        ----------
        X, y, sample_weight : array_like
            As in `QuantileRegressor.fit`.
        groups : array_like, optional
            Cluster labels, for the folds.

        Returns
        -------
        self
            With ``coef_``, ``intercept_`` and ``alpha_``.
        """
        problem, used = self._problem(X, y, sample_weight)
        is_count = self.cv is None or isinstance(self.cv, int | np.integer)
        splitter = GroupKFold(self.cv or tuning.FOLDS) if is_count and groups is not None else check_cv(self.cv)
        places = np.cumsum(used) - 1
        folds = splitter.split(np.zeros((len(used), 1)), y, groups)
        splits = [(places[fitted[used[fitted]]], places[tested[used[tested]]]) for fitted, tested in folds]
        splits = [split for split in splits if all(map(len, split))]
        if not splits:
            raise ValueError("no fold has a positive sample_weight in both its parts")

        found = []
        for q in self._quantiles():
            problem.make = LassoLoss(q=q)
            lasso = problem.lasso()
            factors = tuning.standardising(lasso)
            if np.ndim(self.alphas) and np.size(self.alphas):
                alphas = np.sort([checks.number("alphas", alpha, 0) for alpha in np.ravel(self.alphas)])[::-1]
            else:
                alphas = tuning.alpha_grid(lasso, factors, checks.integer("alphas", self.alphas, 1))
            tried = problem.cross_validate(alphas, factors, splits)
            found.append((*lasso.solve(alphas[tried.best] * factors), alphas[tried.best], *tried))
        free, slopes, self.alpha_, self.alphas_, self.loss_path_ = map(self._stacked, zip(*found))
        return self._keep(Penalised(free, slopes))


class HuberRegressor(_Modelled):
    """Huber regression at a fixed robust scale, with an optional lasso penalty, solved exactly.

    Parameters
    ----------
    k : float
        The cutoff, in units of the scale. The default is 95% efficient for normal errors.
    alpha : float or "pivotal"
        The penalty, on the scale of scikit-learn's ``Lasso``. Its own ``HuberRegressor`` has a ridge penalty instead.
    fit_intercept : bool
        Whether to add an intercept, which is not penalised.
    """

    def __init__(
        self, k: float = USUAL_K, alpha: float | Literal["pivotal"] = 0.0, *, fit_intercept: bool = True
    ) -> None:
        self.k = k
        self.alpha = alpha
        self.fit_intercept = fit_intercept

    def _solve(self, problem: tuning.PenalisedProblem) -> Penalised:
        posed = _posed(problem, self.alpha)
        return _solution(problem, posed, huber_loss(posed, checks.number("k", self.k, 0)), self.alpha)

    def _model_fit(self, y: NDArray, exog: pd.DataFrame, weights: NDArray | None, groups: Any, **options: Any) -> Any:
        return HuberRegression(y, exog, weights=weights, groups=groups).fit(self.k, **options)


class MMRegressor(_Modelled):
    """MM regression, which resists outliers in the response and the regressors, in up to half of the data.

    Parameters
    ----------
    efficiency : float
        Relative to least squares with normal errors.
    fit_intercept : bool
        Whether to add an intercept.
    random_state : int, RandomState or None
        The seed of the search.
    """

    def __init__(
        self, efficiency: float = USUAL_EFFICIENCY, *, fit_intercept: bool = True, random_state: Any = 0
    ) -> None:
        self.efficiency = efficiency
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def _model_fit(self, y: NDArray, exog: pd.DataFrame, weights: NDArray | None, groups: Any, **options: Any) -> Any:
        seed = self.random_state
        seed = seed if isinstance(seed, int) else check_random_state(seed).randint(np.iinfo(np.int32).max)
        options.setdefault("rng", seed)
        return MMRegression(y, exog, weights, groups).fit(self.efficiency, **options)


class RankRegressor(_Modelled):
    """Rank regression, which is efficient for heavy-tailed errors.

    Parameters
    ----------
    scores : str, StableScores or callable
        As in `RankOneStep.fit`.
    fit_intercept : bool
        Whether to add an intercept, which is the median residual.
    """

    def __init__(self, scores: Any = "wilcoxon", *, fit_intercept: bool = True) -> None:
        self.scores = scores
        self.fit_intercept = fit_intercept

    def _model_fit(self, y: NDArray, exog: pd.DataFrame, weights: NDArray | None, groups: Any, **options: Any) -> Any:
        return RankOneStep(y, exog, weights=weights, groups=groups).fit(self.scores, **options)


def _checked_weights(weights: ArrayLike | None, n: int) -> NDArray | None:
    if weights is None:
        return None
    values = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if values.shape != (n,):
        raise ValueError(f"sample_weight must have the shape ({n},), not {values.shape}")
    if values.min() < 0 or not values.any():
        raise ValueError("sample_weight must not be negative, and the weights must not all be zero")
    return np.asarray(values)


def _without_penalty(problem: tuning.PenalisedProblem) -> tuning.PenalisedProblem:
    free = np.hstack([problem.free, dense(problem.x)])
    return replace(problem, x=free[:, :0], free=np.ascontiguousarray(free))


def _posed(problem: tuning.PenalisedProblem, alpha: float | str) -> tuning.PenalisedProblem:
    """Every column is free if alpha is zero."""
    if isinstance(alpha, str):
        if alpha != "pivotal":
            raise ValueError(f"alpha must be a number or 'pivotal', not {alpha!r}: to tune it, use GridSearchCV")
        return problem
    return problem if checked_alpha(alpha) else _without_penalty(problem)


def _solution(
    problem: tuning.PenalisedProblem, posed: tuning.PenalisedProblem, loss: LassoLoss, alpha: float | str
) -> Penalised:
    """Of the `posed` problem, divided as the columns of the first."""
    lasso = replace(posed, make=loss).lasso()
    alphas = tuning.pivotal_penalties(lasso) if isinstance(alpha, str) else np.full(lasso.p, alpha)
    return Penalised(*np.split(np.concatenate(lasso.solve(alphas)), [problem.free.shape[1]]))
