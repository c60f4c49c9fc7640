"""The IndirectInference model."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robustreg.base.model import RobustModel, assemble, register_model
from robustreg.base.results import ESTIMATE_KEYS, register_results
from robustreg.data import checks
from robustreg.data.caveats import caveat, report
from robustreg.data.snapshots import Opaque
from robustreg.data.types import Columns, Seed
from robustreg.indirect import arguments
from robustreg.indirect.arguments import Diffusion, Intervals, Params, ReadyWeighting
from robustreg.indirect.calibration import Calibration
from robustreg.indirect.estimate import IndirectEstimate, IndirectSpecification, simulator_of
from robustreg.indirect.estimator import (
    KAPPA,
    CovType,
    check_slow_reversion,
    check_wrong_model,
    default_lags,
    fewest_draws,
    from_scores,
    search,
    short_lags,
    simulated,
)
from robustreg.indirect.results import IndirectResults
from robustreg.indirect.simulators import EulerDiffusion, GeometricBrownian, OrnsteinUhlenbeck, Simulator, UserSimulator
from robustreg.inference.draws import Draws
from robustreg.solvers.whitening import column_space
from robustreg.storage.schema import register

MAX_SUBSTEPS = 10_000
MAX_PATHS = 100_000


class IndirectInference(RobustModel):
    r"""Estimate a model that can be simulated, by matching an auxiliary estimate on simulated and real data.

    Parameters
    ----------
    endog : array_like
        The observed sample, without missing values.
    simulator : callable
        ``simulator(params, nobs, rng)`` returns one sample shaped like `endog`. It must take all its
        random numbers from the Generator `rng`, and be smooth in `params`.
    auxiliary : callable
        ``auxiliary(sample)`` returns at least as many numbers as there are parameters.

    Notes
    -----
    For the auxiliary estimate :math:`\hat\beta`, H simulated paths and a weight matrix :math:`\Omega`,
    the estimate minimises eq. 3.6:

    .. math:: g(\theta)' \, \Omega \, g(\theta), \qquad
              g(\theta) = \hat\beta(y) - \frac{1}{H} \sum_{h=1}^H \hat\beta(y^h(\theta)).

    The optimal weights invert the covariance V of the auxiliary estimate. The estimate is then
    asymptotically normal with the covariance :math:`(1 + 1/H) (D' V^{-1} D)^{-1}`, where D is the Jacobian
    of g (theorem 7). Other weights give a sandwich covariance.

    References
    ----------
    Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des modèles
    dynamiques. PhD thesis, Université de Montréal. Chapter 3.

    Examples
    --------
    >>> from statsmodels.datasets import macrodata
    >>> from robustreg.indirect import IndirectInference
    >>> rates = macrodata.load_pandas().data["tbilrate"]
    >>> list(IndirectInference.from_diffusion(rates, "ou", dt=0.25).fit(rng=0).params.index)
    ['kappa', 'mean', 'sigma']
    """

    def __init__(
        self,
        endog: Columns,
        simulator: Callable[[NDArray, int, np.random.Generator], ArrayLike],
        auxiliary: Callable[[NDArray], ArrayLike],
    ) -> None:
        if not (callable(simulator) and callable(auxiliary)):
            raise TypeError(
                "simulator and auxiliary must be functions: simulator(params, nobs, rng), auxiliary(sample)"
            )
        sample = arguments.observed_sample(endog, "endog")
        process = UserSimulator(Opaque("simulator", simulator), Opaque("auxiliary", auxiliary))
        super().__init__(sample, exog=None, missing="raise", specification=IndirectSpecification(process))

    @classmethod
    def from_formula(cls, *args: object, **kwargs: object) -> NoReturn:
        """Refuse a formula: see `from_diffusion`.

        Parameters
        ----------
        *args, **kwargs : optional
            As in the regression models.

        Raises
        ------
        TypeError
            Always.
        """
        raise TypeError("IndirectInference takes no formula: use from_diffusion, or give a simulator")

    @classmethod
    def from_diffusion(
        cls, prices: Columns, model: Diffusion, dt: float, *, guess: Params | None = None, substeps: int = 10
    ) -> Self:
        """Create the model of a diffusion observed at equal steps, with the Euler scheme as auxiliary model.

        Parameters
        ----------
        prices : array_like
            The series, in time order and without gaps.
        model : {"gbm", "ou"} or (drift, volatility)
            Geometric Brownian motion (``mu``, ``sigma``) and Ornstein-Uhlenbeck (``kappa``, ``mean``,
            ``sigma``) are simulated exactly. Otherwise two functions ``f(y, params)`` of an array y.
        dt : float
            The time between observations; in years, if the fit is to give an exercise boundary.
        guess : array_like or dict, optional
            For your own functions: rough parameters, by name if a dict, to start the Euler likelihood.
        substeps : int
            For your own functions: Euler steps between two observations.

        Returns
        -------
        IndirectInference
            The model, ready to `fit`.
        """
        observed = arguments.observed_sample(prices, "prices")
        dt = checks.number("dt", dt, low=0)
        substeps = checks.integer("substeps", substeps, 1, MAX_SUBSTEPS)

        sample = arguments.price_series(observed)
        simulator = arguments.diffusion(sample, model, guess, dt=dt, substeps=substeps)
        return assemble(cls, sample, IndirectSpecification(simulator))

    def fit(
        self,
        start_params: Params | None = None,
        n_paths: int | None = None,
        weighting: ReadyWeighting | ArrayLike = "optimal",
        rng: Seed = None,
        bounds: Intervals | None = None,
        n_draws: int = 500,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        cov_type: CovType = "simulated",
        maxlags: int | None = None,
    ) -> IndirectResults:
        """Minimise eq. 3.6, with common random numbers at every trial value.

        Parameters
        ----------
        start_params : array_like or dict, optional
            A dict names the parameters. A diffusion starts from its Euler estimate by default.
        n_paths : int, optional
            Simulated samples for each trial value. They add the share ``1 / n_paths`` to the variance.
            The default, 300 for a built-in model and 120 for your own, keeps the Monte Carlo error under a
            tenth of a standard error.
        weighting : {"optimal", "identity"} or array_like
            The weight matrix. It matters only with more auxiliary than structural parameters.
        rng : int or Generator, optional
            The seed. By default it is fresh; ``seed`` of the results repeats the fit.
        bounds : list or dict, optional
            ``(lower, upper)`` for each parameter, in order or by name. None leaves a side open.
        n_draws : int
            Monte Carlo replications that estimate the auxiliary estimate's covariance.
        n_jobs : int, optional
            Workers for the replications; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the work takes more than two seconds.
        cov_type : {"simulated", "HAC"}
            The auxiliary estimate's covariance: simulated from the model, or for a diffusion from the
            data's own scores, which allows heavy tails and clustered volatility.
        maxlags : int, optional
            For ``"HAC"``; by default ``1.5 sqrt(n)``, or up to ``0.4 n`` if the scores are persistent.

        Returns
        -------
        IndirectResults
            The estimates, with their tests and tables.
        """
        sample = self.data.sample.require_rows()
        simulator = simulator_of(self)
        start = arguments.read_start(start_params, simulator, sample.endog)
        limits = arguments.read_bounds(bounds, simulator, start.names)
        paths = simulator.default_paths if n_paths is None else checks.integer("n_paths", n_paths, 1, MAX_PATHS)
        influence = simulator.influence(sample.endog)
        by_scores = checks.option("cov_type", cov_type, get_args(CovType)) == "HAC"
        lags = _checked_lags(maxlags, influence, by_scores=by_scores)
        if start_params is None:
            start = start._replace(values=np.clip(start.values, *limits))
        arguments.require_within(start, limits)

        observed = _observed_auxiliary(simulator, sample.endog, len(start.values))
        weights = arguments.read_weighting(weighting, len(observed))
        draws = Draws.checked(rng, n_draws, n_jobs, progress, least=fewest_draws(len(observed)))

        problem = Calibration(simulator, sample.endog, observed, paths, draws, limits)
        fit = search(problem, start.values, weights.whitener, usual_first=n_paths is not None)
        bounded = [name for name, on_bound in zip(start.names, fit.on_bound) if on_bound]
        caveats = [caveat("estimate-on-bound", names=bounded)] if bounded else []
        if isinstance(simulator, OrnsteinUhlenbeck) and not bounded:
            caveats += check_slow_reversion(fit.params[KAPPA], span=len(sample.endog) * simulator.dt)

        covariance = simulated(fit, paths)
        if influence is not None and lags is not None:
            covariance = from_scores(fit, paths, influence, lags)
        elif influence is not None:
            by_data = from_scores(fit, paths, influence, short_lags(len(influence)))
            caveats += check_wrong_model(start.names, covariance, by_data)

        estimate = IndirectEstimate(
            coef=fit.params,
            space=column_space(np.eye(len(fit.params))),  # every parameter is estimable
            nobs=len(sample.endog),
            k_constant=0,
            caveats=report(caveats),
            draws=draws,
            names=start.names,
            labelled=sample.index is not None or arguments.given_names(start_params) is not None,
            root=covariance.root,
            df=covariance.df,
            maxlags=covariance.maxlags,
            auxiliary=observed,
            overid=fit.overid,
            n_paths=paths,
            weighting=weights.name,
        )
        return IndirectResults(self, estimate)


def _checked_lags(maxlags: int | None, influence: NDArray | None, *, by_scores: bool) -> int | None:
    if not by_scores:
        if maxlags is not None:
            raise ValueError("maxlags applies only to cov_type='HAC'")
        return None
    if influence is None:
        raise ValueError("cov_type='HAC' needs the auxiliary model's scores, which only from_diffusion knows")
    if maxlags is None:
        return default_lags(influence)
    return checks.integer("maxlags", maxlags, 0, len(influence) - 1)


def _observed_auxiliary(simulator: Simulator, data: NDArray, n_params: int) -> NDArray:
    """The auxiliary estimate on the data, which must be able to identify the parameters."""
    observed = simulator.auxiliary(data, data)
    if not np.isfinite(observed).all():
        raise ValueError(f"the auxiliary estimate on the data is not finite: {observed}")
    if len(observed) < n_params:
        raise ValueError(
            f"there are fewer auxiliary ({len(observed)}) than structural parameters ({n_params}), "
            "so the model is not identified"
        )
    return observed


OWN_KEYS = ("names", "labelled", "root", "df", "maxlags", "auxiliary", "overid", "n_paths", "weighting")

register_model(IndirectInference, "indirect.model")
register_results(IndirectResults, "indirect.results")
register(IndirectEstimate, "indirect.estimate", *ESTIMATE_KEYS, *OWN_KEYS)
register(IndirectSpecification, "indirect.specification", "simulator", "fitted_names")

register(UserSimulator, "indirect.user simulator", "simulate", "estimate")
register(GeometricBrownian, "indirect.gbm", "dt")
register(OrnsteinUhlenbeck, "indirect.ou", "dt")
register(EulerDiffusion, "indirect.euler", "dt", "drift", "volatility", "substeps", "euler", "labels")
