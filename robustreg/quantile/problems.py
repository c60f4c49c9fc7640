r"""A sample's quantile regressions, which share one response and one design: their solutions and their warnings.

Intervals for a new response from the two outer regression quantiles.
A fit passes through p of its n rows, and so a new row lies beyond the fit at level t in the lower
tail with probability about :math:`t + (1/2 - t) \, p / n`. The levels are moved out to make up for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.base.new_response import effective_rows
from robustreg.base.pipeline import WaldEstimate
from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat, warn
from robustreg.data.sample import Sample, whitened_design
from robustreg.inference.density import window_of
from robustreg.inference.draws import Draws, Stream, generator
from robustreg.inference.information import heavy_ties, is_exact_fit
from robustreg.inference.solution import Linearised, Units
from robustreg.quantile.refits import (
    AnyFit,
    LinearFit,
    LinearisedPanel,
    LinearisedQuantile,
    Resampled,
    coefficients_of,
    watched_functions,
)
from robustreg.report.prediction import ResponseIntervals
from robustreg.solvers.absorbed_lad import AbsorbedProblem
from robustreg.solvers.factors import Factors
from robustreg.solvers.lad import QuantileFit, QuantileProblem, weighted_quantile
from robustreg.solvers.whitening import Whitened
from robustreg.solvers.within import contrasts


@dataclass(frozen=True, kw_only=True)
class LADEstimate(WaldEstimate):
    draws: Draws
    draws_as_needed: bool  # whether standard errors take only as many of the draws as make them precise
    refits_with_dummies: bool = False  # whether absorbed effects are few enough to be refitted by the simplex
    q: float
    dither: float | None  # the width of the noise
    n_dithers: int  # the fits that were averaged, each with its own noise
    sad: float
    unique: bool

    #: Which of several minimisers it is.
    tie_rule = "halfway between two extreme minimisers"
    is_instrumented = False
    #: What its inference assumes beside independence, if not that a conditional quantile is linear.
    own_assumptions = ""

    @property
    def has_t_distribution(self) -> bool:
        """Whether even the plain bootstrap has one."""
        return False

    @property
    def estimator_name(self) -> str:
        return "Quantile regression"

    def options_in_words(self) -> list[str]:
        if self.dither is None:
            return []
        return [f"jittering of width {self.dither:g}" + " averaged over draws" * (self.n_dithers > 1)]

    @property
    def tests_by_drop(self) -> bool:
        """Whether one set of random weights serves the tests, as in the paper.

        Two-way clusters have none, and refits with absorbed effects are too rough to give a drop in the loss.
        An average of fits minimises no loss.
        """
        is_plain = self.effects is None and self.n_dithers == 1
        ways = len(self.covariance.n_groups)
        return is_plain and {"bootstrap": ways < 2, "kernel": ways == 0}.get(self.covariance.name, False)

    @property
    def errors_from_drops(self) -> bool:
        """Whether the standard errors come from all the refits of those tests."""
        return self.tests_by_drop and not self.draws_as_needed and self.covariance.name == "bootstrap"


#: Two values this close, relatively, are one point of the grid.
SAME_VALUE = 1e-12
#: With absorbed effects, the step is at most this quantile of the contrasts that are not zero.
MOST_OF_ONE_STEP = 0.1


def grid_step(y: NDArray, factors: Factors | None) -> float:
    """The step of the response's grid. A constant for each absorbed level can hide it, but not from the contrasts."""
    sizes = np.zeros(0) if factors is None else np.abs(contrasts(y, factors))
    if not sizes.any():
        return _median_gap(y)
    # On a grid, contrasts of one step are about twice as common as those of none.
    share = min(np.mean(sizes == 0), MOST_OF_ONE_STEP)
    return float(np.quantile(sizes[sizes > 0], share, method="lower"))


def _median_gap(y: NDArray) -> float:
    """The median distance between neighbouring values of y, each gap weighted by the rows beside it."""
    values, counts = np.unique(y, return_counts=True)
    gaps = np.diff(values)
    real = gaps > SAME_VALUE * np.abs(values[1:])
    if not real.any():
        raise ValueError("dither=True needs a response that is not constant: give a width instead")

    gaps = gaps[real]
    neighbours = (counts[1:] + counts[:-1])[real]
    order = np.argsort(gaps, kind="stable")
    running = np.cumsum(neighbours[order])
    middle = np.searchsorted(running, running[-1] / 2)
    return float(gaps[order[middle]])


#: The effect of the seed on one dither is measured on this many others.
OTHER_DITHERS = 20


#: The kernel stands in for the refits if each coefficient effectively has this many observations in Hall and
#: Sheather's window, the coefficients and effects leave this share of the observations free, and any clusters are this
#: many, none with more than this leverage. See benchmarks/validity_sections/kernel.py.
FEWEST_NEAR = 25
LEAST_FREE_SHARE = 0.7
FEWEST_CLUSTERS = 50
MOST_LEVERAGE = 0.5
#: With fewer rows than this the kernel is conservative, and refits without absorbed effects are quick.
FEWEST_ROWS = 1000
#: No value of the response may have more than this share of the window, as judged by about so many rows.
MOST_HEAPED = 0.15
HEAP_SAMPLE = 50_000
#: For joint tests, the window must also hold this many observations for each coefficient.
NEAR_PER_COEFFICIENT = 12
#: For each row and factor, an interior-point refit takes as long as this many of the simplex's operations. It takes no
#: less time for fewer rows than the second number. See benchmarks/panel_speed.py.
DUMMIES_WORK = 3000
STEP_ROWS = 2000


def constant_sad(y: NDArray, q: float, weights: NDArray | None) -> float:
    """Twice the least check loss of a constant."""
    resid = y - weighted_quantile(y, q, weights)
    return 2 * float(np.sum((q - (resid < 0)) * resid * (1.0 if weights is None else weights)))


def dithered(y: NDArray, width: float | None, seed: int, *place: int) -> NDArray:
    """The response plus uniform noise of this width, if there is one. Each `place` has noise of its own."""
    if width is None:
        return y
    noise = generator(seed, Stream.DITHER, *place).random(len(y)) - 0.5
    return y + width * noise


class Problems:
    """On the rows that have a positive weight. Nothing is computed until it is needed.

    An estimator that is built on quantile regression is a subclass.
    """

    #: Whether its draws can stop once the standard errors are precise.
    has_control_variates = True
    #: Whether absorbed effects are refitted as dummies.
    refits_with_dummies = False

    def __init__(self, sample: Sample, dither: float | None, seed: int) -> None:
        self.sample = sample
        self.dither = dither
        self._seed = seed
        self._latest: Resampled | None = None

    @cached_property
    def y(self) -> NDArray:
        """The response, with any noise."""
        return dithered(self.sample.used(self.sample.endog), self.dither, self._seed)

    @cached_property
    def weights(self) -> NDArray | None:
        """The multipliers of the rows' losses."""
        return self.sample.used(self.sample.weights)

    @cached_property
    def design(self) -> Whitened:
        """Of any rank."""
        return whitened_design(self.sample, full_rank=False)

    @cached_property
    def units(self) -> Units:
        """Signs all have one variance, so a row's share of the scores' variance goes with its weight squared."""
        return Units(self.design, None if self.weights is None else self.weights**2, loss_weights=self.weights)

    def solve(self, q: float, neighbour: AnyFit | None = None) -> AnyFit:
        """The exact minimiser. A fit at a `neighbour`ing quantile only makes it quicker."""
        return self.fit_to(self.y, q, neighbour)

    def fit_to(self, y: NDArray, q: float, neighbour: AnyFit | None = None) -> LinearFit:
        """The ordinary quantile regression of any response."""
        if self.design.factors is not None:
            return AbsorbedProblem(self.design.with_effects, y, q, self.weights).solve()
        problem = QuantileProblem(self.design, y, q, self.weights)
        return problem.solve_from(neighbour) if isinstance(neighbour, QuantileFit) else problem.solve()

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> Resampled:
        """A fit, ready to be given a covariance."""
        assert isinstance(fit, LinearFit)
        return self.linearised(fit, draws, draws_as_needed)

    def linearised(self, fit: LinearFit, draws: Draws, draws_as_needed: bool) -> LinearisedQuantile | LinearisedPanel:
        """The same for an ordinary fit."""
        if isinstance(fit, QuantileFit):
            return LinearisedQuantile(fit, self.units, draws, draws_as_needed)
        return LinearisedPanel(fit, self.design, self.units, draws, draws_as_needed, self.refits_with_dummies)

    def check(self, fit: AnyFit) -> list[Caveat]:
        """Each of the estimator's own warnings that applies."""
        assert isinstance(fit, LinearFit)
        return [*_zero_residuals(self.sample, self.design, fit), *_many_effects(self.design, fit)]

    def estimate(self, fit: AnyFit, **shared: Any) -> LADEstimate:
        """The record of a fit, given the fields that all the estimators share."""
        return LADEstimate(**shared, n_dithers=1, sad=2 * fit.problem.loss(fit.resid))

    def constant_sad(self, estimate: LADEstimate) -> float:
        """What `sad` would be for a constant alone."""
        return constant_sad(self.y, estimate.q, self.weights)

    def has_bridge_scores(self) -> bool:
        """Whether independent rows' scores at the quantiles a and b have the covariance ``min(a, b) - a b``."""
        return True

    def joint_terms(self, estimates: Sequence[LADEstimate]) -> NDArray | None:
        """A covariance with the correlations of the estimates at several quantiles; None if their scores give it."""
        return None

    def influence_products(self, estimates: Sequence[LADEstimate]) -> NDArray:
        """The `joint_terms` of an estimator whose influence is more than its scores."""
        choice = min((each.covariance for each in estimates), key=lambda each: each.n_cosines or 0)
        influence = np.hstack([self.solution(estimate).influence() for estimate in estimates])
        stacked = Linearised(self.units, lambda: influence)
        return choice.for_scores().estimator(self.sample).covariance(stacked).matrix

    def outer_ends(self, design: NDArray, quantiles: tuple[float, float]) -> NDArray:
        """A row of two fitted quantiles for each row of `design`."""
        return design @ np.column_stack([coefficients_of(self.solve(q), self.design) for q in quantiles])

    def seed_errors(self, estimate: LADEstimate) -> NDArray:
        """The standard deviation of each coefficient of a dithered fit over the seeds."""
        y = self.sample.used(self.sample.endog)
        others = (dithered(y, self.dither, self._seed, number) for number in range(OTHER_DITHERS))
        fits = [coefficients_of(self.fit_to(response, estimate.q), self.design) for response in others]
        return np.asarray(np.std(fits, axis=0, ddof=1))

    def solution(self, estimate: LADEstimate) -> Resampled:
        """The fit behind an estimate. Only the latest is kept, so that memory does not grow with the quantiles."""
        latest = self._latest
        if latest is None or latest.fit.problem.q != estimate.q:
            self.refits_with_dummies = estimate.refits_with_dummies
            latest = self.resampled(self.solve_again(estimate), estimate.draws, estimate.draws_as_needed)
            self._latest = latest
        return latest

    def solve_again(self, estimate: LADEstimate) -> AnyFit:
        """The fit that gave an estimate."""
        return self.solve(estimate.q)

    def keep(self, solution: Resampled) -> None:
        """Spare `solution` solving this one again."""
        self._latest = solution

    def is_small_panel(self) -> bool:
        """Whether a refit is quicker with a dummy for each absorbed level."""
        design = self.design
        return design.factors is not None and len(self.y) * design.rank**2 < DUMMIES_WORK * len(
            design.factors.given
        ) * max(len(self.y), STEP_ROWS)

    def kernel_holds(self, quantiles: Sequence[float]) -> bool:
        """Whether every coefficient has enough observations, effectively, near each quantile, and clusters enough."""
        design = self.design
        n = len(self.y)
        free = n - design.rank
        if design.space.rank == 0 or free < LEAST_FREE_SHARE * n or (n < FEWEST_ROWS and design.factors is None):
            return False
        near_share = 2 * min(window_of(free, q) for q in quantiles) * free / n
        needed = FEWEST_NEAR / near_share
        if needed > n or near_share * n < NEAR_PER_COEFFICIENT * design.space.rank:
            return False
        for clusters in self.sample.clusterings():
            if clusters.max() + 1 < FEWEST_CLUSTERS or self.units.leverage(clusters).of_units.max() > MOST_LEVERAGE:
                return False
        leverage = self.units.leverage(None)
        if leverage.of_rows.max() * needed < 1:  # it bounds a row's share of any variance
            return True
        shares = (leverage.design @ (leverage.to_axes @ (watched_functions(design) @ leverage.to_axes).T)) ** 2
        return bool(np.all(shares.sum(axis=0) ** 2 >= needed * np.einsum("ij,ij->j", shares, shares)))

    def is_near_heap(self, fit: AnyFit) -> bool:
        """Whether the fit meets heavy ties, or one value of the response is common among the observations near it."""
        assert isinstance(fit, LinearFit)
        if _zero_residuals(self.sample, self.design, fit):
            return True
        stride = len(self.y) // HEAP_SAMPLE | 1
        sizes = np.abs(fit.resid[::stride])
        count = max(int(2 * window_of(len(self.y), fit.problem.q) * len(sizes)), FEWEST_NEAR)
        near = self.y[::stride][np.argpartition(sizes, count)[:count]]
        return bool(np.unique(near, return_counts=True)[1].max() > MOST_HEAPED * count)

    def least_squares(self) -> NDArray:
        """The coefficients of the weighted least-squares fit."""
        z = self.design.z
        weighted = z if self.weights is None else z * self.weights[:, None]
        whitened = np.linalg.solve(weighted.T @ z, self.y @ weighted)
        return self.design.space.uncentre(self.design.space.transform @ whitened)

    def slopes(self) -> NDArray:
        """Independent functions of the coefficients that are all zero when the fitted values are constant."""
        space = self.design.space
        each = np.eye(len(space.centre))
        if not self.design.spans_constant:
            return space.estimable_part(each)
        if space.constant is not None:
            return space.estimable_part(np.delete(each, space.constant, axis=0))

        # The constant is a combination of columns, such as a full set of dummies.
        constant = self.design.z.mean(axis=0)
        others = np.linalg.svd(constant[None])[2][1:]
        return others @ self.design.z.T @ self.design.x / len(self.y)


#: With m effects and n rows, a slope's bias in standard errors is about this factor, times m / sqrt(n), times the
#: normal quantile of q, times the regressor's effect on the errors' spread. See benchmarks/validity_sections/panels.py.
BIAS_FACTOR = 3.0
#: This bias adds a point and a half to a 5% test's false rejections. See benchmarks/validity_sections/panels.py.
MOST_BIAS = 0.35
#: Among dummies, the regressors cannot be told from the effects. Their effect on the spread is taken to be this.
#: See benchmarks/warnings_size.py.
USUAL_WIDENING = 0.2
#: Residuals count up to this quantile of their sizes.
LARGEST_SIZE = 0.95
#: Dummies count as effects if there are at least this many columns that are zero in this share of the rows.
#: See benchmarks/warnings_size.py.
FEWEST_DUMMIES = 15
MOSTLY_ZERO = 0.8


def _zero_residuals(sample: Sample, design: Whitened, fit: LinearFit) -> list[Caveat]:
    problem = fit.problem
    if is_exact_fit(problem.y if isinstance(fit, QuantileFit) else fit.slopes_part, fit.resid, design.rank):
        return [caveat("exact-fit", "dither", count=int(np.sum(fit.resid == 0)), n=problem.n, name=sample.endog_name)]

    forced = None if isinstance(fit, QuantileFit) else fit.forced_zeros
    tied = heavy_ties(fit.resid, problem.p, problem.q, forced)
    if tied:
        return [caveat("ties", "dither", count=tied, n=problem.n, name=sample.endog_name, where="lie on the fit")]
    return []


def _many_effects(design: Whitened, fit: AnyFit) -> list[Caveat]:
    """The incidental-parameter problem: an effect fitted to few rows pulls the fitted quantile towards the median."""
    n = len(design.z)
    q = fit.problem.q
    if q == 0.5 or fit.problem.p == 0:
        return []
    bias_for_each = BIAS_FACTOR * abs(special.ndtri(q)) / np.sqrt(n)
    if design.factors is None:
        count = _dummies(design) if design.rank * bias_for_each * USUAL_WIDENING > MOST_BIAS else 0
        widening = USUAL_WIDENING
    else:
        count = design.factors.rank
        widening = _widening(design, fit.resid)
    if count * bias_for_each * widening <= MOST_BIAS:
        return []

    return [caveat("incidental-parameters", count=count, each=n / count)]


def _dummies(design: Whitened) -> int:
    count = int(np.sum(np.count_nonzero(design.x, axis=0) <= (1 - MOSTLY_ZERO) * len(design.x)))
    return count if count >= FEWEST_DUMMIES else 0


def _widening(design: Whitened, resid: NDArray) -> float:
    """The most that a standard deviation of a regressor changes the residuals' size, relatively, plus its error."""
    sizes = np.abs(resid)
    sizes = np.minimum(sizes, np.quantile(sizes, LARGEST_SIZE))
    if not sizes.any():
        return 0.0
    sizes /= sizes.mean()
    return float(np.abs((sizes - 1) @ design.z).max() / len(sizes) + sizes.std() / np.sqrt(len(sizes)))


#: Ends that are out of order by less than this, relatively, are equal.
ROUNDING = 1e-10
#: A larger alpha is not advised: such an interval would miss most responses.
MOST_ALPHA = 0.5


def outer_intervals(problems: Problems, design: NDArray, alpha: float) -> ResponseIntervals | None:
    """For the rows of `design`; None, with a warning, if even the extreme fits would cover too little."""
    space = problems.design.space
    n = effective_rows(len(problems.y), problems.weights)
    share = space.rank / n
    if alpha / 2 < space.rank / (n + 1):
        least = checks.rounded_up(2 * space.rank / (n + 1))
        advice = "alpha" if least <= MOST_ALPHA else "fewer"
        needed = 2 * space.rank / alpha
        warn("few-for-outer-quantiles", advice, count=space.rank, alpha=alpha, needed=needed, n=n, least=least)
        return None

    tail = (alpha - share) / (2 * (1 - share))
    ends = problems.outer_ends(design, (tail, 1 - tail))

    crossed = ends[:, 0] - ends[:, 1] > ROUNDING * np.abs(ends[:, 0])
    if crossed.any():
        warn("outer-quantiles-cross", lower=tail, upper=1 - tail, position=int(crossed.argmax()))
    method = f"the fitted {tail:.4g} and {1 - tail:.4g} quantiles (asymptotic), which allow for heteroskedasticity"
    return ResponseIntervals(np.sort(ends, axis=1), method)
