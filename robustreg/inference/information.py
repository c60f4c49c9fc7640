"""How many rows or clusters inform each coefficient, and the warnings for when they are too few.

The measure is Satterthwaite's degrees of freedom plus one. It is m for the mean of m rows or equal
clusters, and about a third of the units for the slope of a normal regressor. Where only some rows
carry the information, such as those beyond an extreme quantile, it is multiplied by their share.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.data.time import time_places
from robustreg.inference.choice import USE_TIME, CovarianceChoice
from robustreg.inference.covariance import Reference, Satterthwaite
from robustreg.inference.interface import Coefficients
from robustreg.inference.leverage import FULL_LEVERAGE, HARMLESS_LEVERAGE
from robustreg.inference.serial import (
    autocorrelations,
    bartlett_widening,
    check_short_series,
    cosine_count,
    is_chance,
    stretches,
)
from robustreg.inference.solution import Clusters, Linearised, Solution

#: Ties matter once the response's grid is about as coarse as a standard error. The count of zero
#: residuals beyond the p of any fit is then about this multiple of sqrt(n p q (1 - q)).
#: See benchmarks/warnings_size.py.
HEAVY = 1.0
#: This many extra zeros can be chance at any sample size. See benchmarks/warnings_size.py.
HARMLESS = 2
#: With this share of the spare rows on the fit it is exact, however few values the response takes.
NEARLY_ALL = 0.9


def heavy_ties(resid: NDArray, rank: int, q: float, forced: int | None = None) -> int:
    """The number of zero residuals, if that is too many for a continuous response; else 0.

    Any fit has `forced` zeros: by default, the rank.
    """
    zeros = len(resid) - int(np.count_nonzero(resid))
    extra = zeros - (rank if forced is None else forced)
    return zeros if extra > most_extra_zeros(len(resid), rank, q) else 0


def most_extra_zeros(n: int, rank: int, q: float) -> float:
    """The zero residuals, beyond the forced ones, that do no harm."""
    return max(HARMLESS, HEAVY * np.sqrt(n * max(rank, 1) * q * (1 - q)))


def is_exact_fit(y: NDArray, resid: NDArray, rank: int) -> bool:
    """Whether most rows lie on the fit, for another reason than a coarse response."""
    on_fit = resid == 0
    extra_zeros = int(on_fit.sum()) - rank
    spare_rows = len(y) - rank
    if extra_zeros >= NEARLY_ALL * spare_rows:
        return True
    if extra_zeros <= max(1, spare_rows / 2):
        return False
    return len(np.unique(y[on_fit])) > rank


#: The level at which intervals are compared.
ALPHA = 0.05
#: A normal interval is too short if the corrected one is this much wider. It then misses about 9% of the time.
#: See benchmarks/warnings_size.py.
MUCH_WIDER = 1.15
#: A robust variance exceeds the classical one by more than chance at this many of its standard errors.
#: See benchmarks/warnings_size.py.
UNEQUAL_ERRORS = 2.5
FEW_COEFFICIENTS = 3
#: `MUCH_WIDER` for independent rows, whose leverage varies more by chance, and whose robust scores are less noisy.
#: See benchmarks/warnings_size.py.
MUCH_WIDER_FOR_ROWS = 1.25
#: The same for what absorbed effects take from the residuals, which is known and does not vary by chance.
#: See benchmarks/warnings_size.py.
MUCH_WIDER_FOR_EFFECTS = 1.08
#: With fewer degrees of freedom than this, a coefficient rests on about two clusters, whose sizes and spreads decide.
#: See benchmarks/validity_sections/clusters.py.
FEWEST_CLUSTER_DF = 1.3
#: Bartlett's weights are as noisy as stretches of this many times their width, and need this many degrees of freedom.
#: See benchmarks/validity_sections/serial.py.
BARTLETT_STRETCH = 1.5
FEWEST_BARTLETT_DF = 3
#: A quantile's or a rank's normal law needs this many informing rows, times the odds of the thinner side.
#: See benchmarks/validity_sections/rows.py.
FEWEST_ROWS = 3.5
#: Far from the median, where the estimate's law is skewed too, it needs this many.
#: See benchmarks/validity_sections/rows.py.
FEWEST_IN_TAIL = 8
#: A quantile is central if the odds of its thinner side are above this: between the terciles.
#: See benchmarks/warnings_size.py.
CENTRAL_ODDS = 0.5
#: A warning names the observations that supply this share of a coefficient's variance.
DOMINANT_SHARE = 0.5
#: HAC intervals are not called too short unless the EWC ones that would replace them are this much wider.
#: See benchmarks/validity_sections/serial.py.
NOTICEABLY_WIDER = 1.05


@dataclass
class Information:
    """What the design of one fit says of its coefficients."""

    sample: Sample
    coefficients: Coefficients
    fit: Linearised
    functions: NDArray  # each coefficient as a function of the fit's whitened ones

    def __post_init__(self) -> None:
        self._clusterings = self.sample.clusterings()
        self._n = len(self.sample.used(self.sample.endog))

    @classmethod
    def of(cls, sample: Sample, fit: Solution) -> Information:
        """For the coefficients of a solution."""
        coefficients = Coefficients(fit.coef, sample.labels, fit.space)
        functions = fit.space.whiten_functions(coefficients.each)
        functions[~fit.space.estimable(coefficients.each)] = 0
        return cls(sample, coefficients, fit, functions if fit.to_given is None else functions @ fit.to_given)

    def informing_rows(self, fewer_than: float) -> NDArray:
        """The measure for independent rows; infinite where it is sure to be at least `fewer_than`.

        It is NaN for a coefficient that rests on a single row.
        """
        # A row's leverage bounds its share of any function's variance.
        if self.fit.units.leverage(None).of_rows.max() * fewer_than < 1:
            return np.full(self.coefficients.count, np.inf)
        return self._reference(None).df + 1

    def check_units(self, choice: CovarianceChoice, *, plain_rows: bool = True) -> list[Caveat]:
        """Of coefficients that rest on one unit, and of a normal law where the units are few.

        Without `plain_rows` the second is left out for independent rows: the model has its own rule.
        """
        if self.coefficients.count == 0:
            return []
        caveats = choice.check_unused_groups(self.sample)
        if choice.name == "nonrobust":
            return caveats + self._check_equal_variances(choice)
        ways = self._clusterings if choice.n_groups else [None]
        for way, clusters in enumerate(ways):
            if not choice.allows_for_leverage and (plain_rows or clusters is not None):
                caveats += self._check_shrinkage(choice, clusters)
            leverage = self.fit.units.leverage(clusters)
            if leverage.of_units.max() < HARMLESS_LEVERAGE or len(leverage.of_rows) <= leverage.p:
                continue
            caveats += self._check_single_units(choice, clusters, way)
            if choice.name == "jackknife" and clusters is not None:
                caveats += self._check_two_clusters(clusters)
            if not choice.allows_for_leverage and choice.name not in USE_TIME and (plain_rows or clusters is not None):
                caveats += self._check_normal_law(choice, clusters)
        return caveats

    def check_few_rows(self, choice: CovarianceChoice, q: float = 0.5, corrected: bool = False) -> list[Caveat]:
        """Of too few rows on the thinner side of a fitted quantile. A `corrected` law allows for it at the median."""
        tail = min(q, 1 - q)
        odds = tail / (1 - tail)
        is_central = odds > CENTRAL_ODDS
        if corrected and is_central:
            return []

        needed = odds * FEWEST_ROWS + (1 - odds) * FEWEST_IN_TAIL
        rows = self.informing_rows(fewer_than=needed / odds)
        few = rows * odds < needed
        if not few.any():
            return []
        if is_central:
            return [self._few_observations(choice, few, rows)]

        least = rows[few].min()
        found = caveat(
            "extreme-quantile",
            "central" if corrected or least >= FEWEST_ROWS else "central jackknife",
            n=self._n,
            names=self.names(few),
            effective=least,
            beyond=least * tail,
            side="above" if q > 0.5 else "below",
            q=q,
        )
        return [found]

    def with_persistence(self, choice: CovarianceChoice) -> tuple[CovarianceChoice, list[Caveat]]:
        """The choice with its number of cosines, and the warnings of a series that is too persistent for it."""
        if choice.name not in USE_TIME:
            return choice, []

        times = self.sample.used(time_places(self.sample))
        influence = self.fit.influence()
        own = autocorrelations(influence @ self.functions.T, times)
        # The intercept is taken at the regressors' means too, so that their origin matters little.
        at_means = autocorrelations(influence @ self.fit.units.mean_row()[:, None], times)
        slopes = own[np.arange(len(own)) != self.coefficients.space.constant]
        root = float(np.r_[slopes, at_means].max())
        cosines = CovarianceChoice("EWC", n_cosines=cosine_count(len(times), root))
        if choice.name == "EWC":
            choice = cosines

        caveats = check_short_series(self.coefficients.names, own, len(times))
        if caveats:
            return choice, caveats

        suspect, cause = np.ones(len(own), dtype=bool), ""
        if choice.maxlags is not None:
            suspect, cause = self._bartlett_faults(choice.maxlags, own, times)
        if not suspect.any():
            return choice, []

        # HAC's remedy is EWC, and so where that fails too they have one warning.
        brief = suspect & (self._stretch_df(times, cosines.n_cosines or 1) < FEWEST_CLUSTER_DF)
        if brief.any():
            advice = "jackknife" if is_chance(float(at_means[0]), len(times)) else "dynamics"
            return choice, [caveat("brief-regressor", advice, names=self.names(brief))]
        return choice, self._check_against(choice, cosines, suspect, cause) if cause else []

    def _stretch_df(self, times: NDArray, count: int) -> NDArray:
        """Each coefficient's degrees of freedom, if ``count + 1`` stretches of time were its clusters."""
        leverage = self.fit.units.leverage(stretches(times, count))
        if leverage.of_units.max() < HARMLESS_LEVERAGE:
            return np.full(self.coefficients.count, np.inf)
        return Satterthwaite.of_stretches(leverage, self.fit.units.leverage(None)).of_each(self.functions).df

    def _bartlett_faults(self, lags: int, roots: NDArray, times: NDArray) -> tuple[NDArray, str]:
        """The coefficients whose HAC intervals are too short, and the reason."""
        n = len(times)
        count = max(int(n / (BARTLETT_STRETCH * (lags + 1))), 1)
        faults = {
            "their scores are persistent": bartlett_widening(roots, n, lags, ALPHA) > MUCH_WIDER,
            "they rest on a few stretches of time": (self._stretch_df(times, count) < FEWEST_BARTLETT_DF) & (lags > 0),
            "a few observations have high leverage": self._normal_law_faults(None)[0],
        }
        causes = [cause for cause, suspect in faults.items() if suspect.any()]
        return np.any(list(faults.values()), axis=0), " and ".join(causes)

    def _check_against(
        self, choice: CovarianceChoice, cosines: CovarianceChoice, suspect: NDArray, cause: str
    ) -> list[Caveat]:
        """Of the suspect HAC intervals that are in fact shorter than EWC's."""
        own, better = self._half_widths(choice), self._half_widths(cosines)
        short = suspect & (own > 0) & (better > NOTICEABLY_WIDER * own)
        if not short.any():
            return []
        ratio = float(np.max(better[short] / own[short]))
        return [caveat("hac-too-short", lags=choice.maxlags, names=self.names(short), cause=cause, ratio=ratio)]

    def _half_widths(self, choice: CovarianceChoice) -> NDArray:
        covariance = choice.estimator(self.sample).covariance(self.fit)
        errors = np.linalg.norm(self.functions @ covariance.root, axis=1)
        return errors * covariance.law.of_each(self.functions).critical_values(ALPHA)

    def _reference(self, clusters: Clusters) -> Reference:
        return self.fit.units.law(clusters).of_each(self.functions)

    def _check_single_units(self, choice: CovarianceChoice, clusters: Clusters, way: int) -> list[Caveat]:
        leverage = self.fit.units.leverage(clusters)
        sole = np.unique(leverage.sole.units)
        if not len(sole):
            return []
        unmeasured = np.isnan(self._reference(clusters).df)
        if not unmeasured.any():
            return []

        names = self.names(unmeasured)
        effect = "their standard errors and p-values are far too small"
        if choice.allows_for_leverage or choice.name == "EWC":
            effect = "they have no standard errors"

        if clusters is not None and 2 * len(sole) > leverage.count:
            return [caveat("dummies-within-clusters", names=names, effect=effect)]
        labels = [self._labeller(clusters, way)(number) for number in sole]
        unit = "observation" if clusters is None else "cluster"
        return [caveat("single-unit", names=names, unit=unit, observations=labels, effect=effect)]

    def _check_equal_variances(self, choice: CovarianceChoice) -> list[Caveat]:
        """White's (1980) comparison of each classical variance with the robust one, which is a sum of n terms."""
        leverage = self.fit.units.leverage(None)
        classical = np.sum((self.functions @ choice.estimator(self.sample).covariance(self.fit).root) ** 2, axis=1)
        terms = (self.fit.influence() @ self.functions.T) ** 2 / self.fit.units.shrinkage(None)
        terms /= np.maximum(1 - leverage.of_rows, 1 - FULL_LEVERAGE)[:, None]
        robust = terms.sum(axis=0)
        noise = classical * np.sqrt(2 / (self._reference(None).df + 1))
        chance = UNEQUAL_ERRORS + np.log(max(len(classical) / FEW_COEFFICIENTS, 1))  # many give chance more tries
        short = (robust > MUCH_WIDER**2 * classical) & (robust > classical + chance * noise)
        if not short.any():
            return []
        ratio = float(np.sqrt(np.max(robust[short] / classical[short])))
        return [caveat("heteroskedastic", names=self.names(short), ratio=ratio, cov_type=choice.name)]

    def _check_shrinkage(self, choice: CovarianceChoice, clusters: Clusters) -> list[Caveat]:
        widening = self.fit.units.shrinkage(clusters) ** -0.5
        if widening < MUCH_WIDER_FOR_EFFECTS:
            return []
        return [caveat("shrunken-residuals", cov_type=choice.name, factor=widening)]

    def _check_two_clusters(self, clusters: Clusters) -> list[Caveat]:
        few = self._reference(clusters).df < FEWEST_CLUSTER_DF
        if not few.any():
            return []
        return [caveat("two-clusters", names=self.names(few))]

    def _normal_law_faults(self, clusters: Clusters) -> tuple[NDArray, NDArray]:
        """The coefficients whose plain sandwich gives too short an interval, and each one's effective units."""
        leverage = self.fit.units.leverage(clusters)
        if leverage.of_units.max() < HARMLESS_LEVERAGE or len(leverage.of_rows) <= leverage.p:
            return np.zeros(self.coefficients.count, dtype=bool), np.full(self.coefficients.count, np.inf)

        corrected = self.fit.units.law(clusters).expecting(leverage.sandwich_mean).of_each(self.functions)
        widening = corrected.critical_values(ALPHA) / -special.ndtri(ALPHA / 2)
        return widening > (MUCH_WIDER_FOR_ROWS if clusters is None else MUCH_WIDER), corrected.df + 1

    def _check_normal_law(self, choice: CovarianceChoice, clusters: Clusters) -> list[Caveat]:
        short, effective = self._normal_law_faults(clusters)
        if not short.any():
            return []
        if clusters is None:
            return [self._few_observations(choice, short, effective)]

        count = self.fit.units.leverage(clusters).count
        least = effective[short].min()
        return [caveat("few-clusters", count=count, names=self.names(short), effective=least, cov_type=choice.name)]

    def _few_observations(self, choice: CovarianceChoice, few: NDArray, effective: NDArray) -> Caveat:
        """It names the observations that weigh most in the worst coefficient."""
        worst = np.flatnonzero(few)[effective[few].argmin()]
        leverage = self.fit.units.leverage(None)
        shares = (leverage.design @ (leverage.to_axes @ (self.functions[worst] @ leverage.to_axes))) ** 2
        order = np.argsort(-shares, kind="stable")
        count = np.searchsorted(np.cumsum(shares[order]), DOMINANT_SHARE * shares.sum()) + 1

        label = self._labeller(None, way=0)
        return caveat(
            "few-observations",
            names=self.names(few),
            observations=[label(row) for row in order[:count]],
            n=self._n,
            effective=effective[worst],
            cov_type=choice.name,
        )

    def _labeller(self, clusters: Clusters, way: int) -> Callable[[int], Hashable]:
        """From a unit's number to what the user knows it by."""
        rows = self.sample.used(np.arange(len(self.sample.endog)))
        if clusters is None:
            return lambda row: self.sample.row_label(rows[row])
        return lambda cluster: self.sample.cluster_label(rows[np.argmax(clusters == cluster)], way)

    def names(self, chosen: NDArray) -> list[str]:
        """Those of some coefficients."""
        return [name for name, is_chosen in zip(self.coefficients.names, chosen) if is_chosen]
