"""How many rows or clusters inform each coefficient, and the warnings for when they are too few.

The measure is Satterthwaite's degrees of freedom plus one. It is m for the mean of m rows or equal
clusters, and about a third of the units for the slope of a normal regressor. Where only some rows
carry the information, such as those beyond an extreme quantile, it is multiplied by their share.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.data.time import time_places
from robustreg.data.warnings import InferenceWarning, warn
from robustreg.inference.choice import USE_TIME, CovarianceChoice
from robustreg.inference.coefficients import Coefficients
from robustreg.inference.cosines import cosine_count, stretches
from robustreg.inference.laws import Reference, Satterthwaite
from robustreg.inference.leverage import HARMLESS_LEVERAGE
from robustreg.inference.persistence import autocorrelations, bartlett_widening, warn_of_short_series
from robustreg.inference.units import Clusters, Linearised

#: The level at which intervals are compared.
ALPHA = 0.05
#: A normal interval is too short if the corrected one is this much wider. It then misses about 9% of the time.
MUCH_WIDER = 1.15
#: The same for independent rows, whose leverage varies more by chance, and whose robust scores are less noisy.
MUCH_WIDER_FOR_ROWS = 1.25
#: The same for what absorbed effects take from the residuals, which is known and does not vary by chance.
MUCH_WIDER_FOR_EFFECTS = 1.08
#: With fewer degrees of freedom than this, a coefficient rests on about two clusters, whose sizes and spreads decide.
FEWEST_CLUSTER_DF = 1.3
#: Bartlett's weights are as noisy as stretches of this many times their width, and need this many degrees of freedom.
BARTLETT_STRETCH = 1.5
FEWEST_BARTLETT_DF = 3
#: A quantile's or a rank's normal law needs this many informing rows, times the odds of the thinner side.
FEWEST_ROWS = 3.5
#: Far from the median, where the estimate's law is skewed too, it needs this many. Both were set by simulation.
FEWEST_IN_TAIL = 8

_UNIT_LABELS = re.compile(r"(?<=a single )(row|cluster) \(.*\)(?=, as a level)", re.DOTALL)


def without_labels(message: str) -> str:
    """A warning of a single row or cluster, without the labels of the units that it names."""
    return _UNIT_LABELS.sub(r"\1", message)


@dataclass
class Information:
    """What the design of one fit says of its coefficients. A ``warn_`` method returns what it raised."""

    sample: Sample
    coefficients: Coefficients
    fit: Linearised
    functions: NDArray  # each coefficient as a function of the fit's whitened ones

    def __post_init__(self) -> None:
        self._clusterings = self.sample.clusterings()

    @classmethod
    def of(cls, sample: Sample, coefficients: Coefficients, fit: Linearised) -> Information:
        """For a fit in the coefficients' own whitened coordinates."""
        space = coefficients.space
        functions = space.whiten_functions(coefficients.each)
        functions[~space.estimable(coefficients.each)] = 0
        return cls(sample, coefficients, fit, functions)

    def informing_rows(self, fewer_than: float) -> NDArray:
        """The measure for independent rows; infinite where it is sure to be at least `fewer_than`.

        It is NaN for a coefficient that rests on a single row.
        """
        # A row's leverage bounds its share of any function's variance.
        if self.fit.units.leverage(None).of_rows.max() * fewer_than < 1:
            return np.full(self.coefficients.count, np.inf)
        return self._reference(None).df + 1

    def warn_of_units(self, choice: CovarianceChoice, *, plain_rows: bool = True) -> list[str]:
        """Of coefficients that rest on one unit, and of a normal law where the units are few.

        Without `plain_rows` the second is left out for independent rows: the model has its own rule.
        """
        messages = choice.warn_of_unused_groups(self.sample)
        ways = self._clusterings if choice.n_groups else [None]
        for way, clusters in enumerate(ways):
            if choice.name != "jackknife" and (plain_rows or clusters is not None):
                messages += self._warn_of_shrinkage(choice, clusters)
            leverage = self.fit.units.leverage(clusters)
            if leverage.of_units.max() < HARMLESS_LEVERAGE or len(leverage.of_rows) <= leverage.p:
                continue
            messages += self._warn_of_single_units(choice, clusters, way)
            if choice.name == "jackknife" and clusters is not None:
                messages += self._warn_of_two_clusters(clusters)
            if choice.name not in ("jackknife", "EWC") and (plain_rows or clusters is not None):
                messages += self._warn_of_normal_law(choice, clusters)
        return messages

    def warn_of_few_rows(self, q: float = 0.5, *, corrected: bool = False) -> list[str]:
        """Of too few rows on the thinner side of a fitted quantile. A `corrected` law allows for it at the median."""
        tail = min(q, 1 - q)
        odds = tail / (1 - tail)
        if corrected and odds > 0.5:
            return []
        needed = odds * FEWEST_ROWS + (1 - odds) * FEWEST_IN_TAIL
        rows = self.informing_rows(fewer_than=needed / odds)
        few = rows * odds < needed
        if not few.any():
            return []

        least = rows[few].min()
        if least < FEWEST_ROWS:
            cause = f"as few as {least:.0f} rows, as for a rare level or an outlying regressor"
            cure = "Merge rare levels, or use " + ("SignRegression" if corrected else "cov_type='jackknife'")
        else:
            side = "above" if q > 0.5 else "below"
            cause = f"about {least:.0f} rows, of which only {least * tail:.2g} are expected {side} the {q:g} quantile"
            cure = "Fit a less extreme quantile"
            if self.sample.absorbed is None:
                cure += ", or use SignRegression, whose tests are exact"
        message = (
            f"Too few rows inform {self.listing(few)}: {cause}. Standard errors and p-values can be far too "
            f"small. {cure}."
        )
        return [warn(message, InferenceWarning)]

    def with_persistence(self, choice: CovarianceChoice) -> tuple[CovarianceChoice, list[str]]:
        """The choice with its number of cosines, and the warnings of a series that is too persistent for it."""
        if choice.name not in USE_TIME:
            return choice, []
        times = self.sample.used(time_places(self.sample))
        influence = self.fit.influence()
        own = autocorrelations(influence @ self.functions.T, times)

        if choice.name == "EWC":
            # The intercept is taken at the regressors' means too, so that their origin matters little.
            at_means = autocorrelations(influence @ self.fit.units.mean_row()[:, None], times)
            slopes = own[np.arange(len(own)) != self.coefficients.space.constant]
            choice = replace(choice, n_cosines=cosine_count(len(times), float(np.r_[slopes, at_means].max())))
        messages = self._warn_of_persistence(choice, own, len(times))
        return choice, messages if messages else self._warn_of_short_stretch(choice, times)

    def _warn_of_short_stretch(self, choice: CovarianceChoice, times: NDArray) -> list[str]:
        if choice.maxlags == 0:
            return []
        if choice.maxlags is None:
            assert choice.n_cosines is not None
            count, fewest = choice.n_cosines, FEWEST_CLUSTER_DF
            effect = "can say almost nothing of them"
        else:
            count, fewest = max(int(len(times) / (BARTLETT_STRETCH * (choice.maxlags + 1))), 1), FEWEST_BARTLETT_DF
            effect = "makes their standard errors and p-values too small"
        leverage = self.fit.units.leverage(stretches(times, count))
        if leverage.of_units.max() < HARMLESS_LEVERAGE:
            return []

        few = Satterthwaite.of_stretches(leverage, self.fit.units.leverage(None)).of_each(self.functions).df < fewest
        if not few.any():
            return []
        message = (
            f"Too few stretches of time inform {self.listing(few)}, as for an event's dummy, so "
            f"cov_type='{choice.name}' {effect}. If the errors are uncorrelated, or their dynamics are modelled, "
            "use cov_type='jackknife'."
        )
        return [warn(message, InferenceWarning)]

    def _warn_of_persistence(self, choice: CovarianceChoice, roots: NDArray, n: int) -> list[str]:
        messages = warn_of_short_series(self.coefficients.names, roots, n)
        if messages or choice.maxlags is None:
            return messages
        widening = bartlett_widening(roots, n, choice.maxlags, ALPHA)
        short = widening > MUCH_WIDER
        if not short.any():
            return []
        message = (
            f"With {checks.counted(choice.maxlags, 'lag')}, {n:,} rows and a first autocorrelation of "
            f"{roots[short].max():.2f}, the HAC intervals of {self.listing(short)} should be up to "
            f"{widening.max():.1f} times as wide, and the p-values are too small. Use cov_type='EWC'."
        )
        return [warn(message, InferenceWarning)]

    def _reference(self, clusters: Clusters) -> Reference:
        return self.fit.units.law(clusters).of_each(self.functions)

    def _warn_of_single_units(self, choice: CovarianceChoice, clusters: Clusters, way: int) -> list[str]:
        leverage = self.fit.units.leverage(clusters)
        sole = np.unique(leverage.sole.units)
        if not len(sole):
            return []
        unmeasured = np.isnan(self._reference(clusters).df)
        if not unmeasured.any():
            return []

        names = self.listing(unmeasured)
        unit = "row" if clusters is None else "cluster"
        if choice.name in ("jackknife", "EWC"):
            effect = "so there are no standard errors for them"
        else:
            effect = "so standard errors and tests that involve them are far too optimistic"
        if clusters is not None and 2 * len(sole) > leverage.count:
            message = (
                f"Each of {names} belongs to one cluster, as unit effects in a panel do. A cluster cannot measure "
                f"its own noise, {effect}. The other coefficients are not affected."
            )
        else:
            labels = checks.listing([self._labeller(clusters, way)(number) for number in sole])
            message = (
                f"A coefficient rests on a single {unit} ({labels}), as a level seen in one {unit} does: {names}. "
                f"That {unit}'s noise cannot be measured, {effect}. Merge such levels, or read only the other "
                "coefficients."
            )
        return [warn(message, InferenceWarning)]

    def _warn_of_shrinkage(self, choice: CovarianceChoice, clusters: Clusters) -> list[str]:
        widening = self.fit.units.shrinkage(clusters) ** -0.5
        if widening < MUCH_WIDER_FOR_EFFECTS:
            return []
        message = (
            f"The absorbed effects shrink the residuals, and cov_type='{choice.name}' does not allow for that: the "
            f"standard errors should be about {widening:.2f} times as large. Use cov_type='jackknife'."
        )
        return [warn(message, InferenceWarning)]

    def _warn_of_two_clusters(self, clusters: Clusters) -> list[str]:
        few = self._reference(clusters).df < FEWEST_CLUSTER_DF
        if not few.any():
            return []
        message = (
            f"In effect only one or two clusters inform {self.listing(few)}, as when two are treated or one has an "
            "outlying regressor. The p-values can then be far too large or far too small: see the df column."
        )
        return [warn(message, InferenceWarning)]

    def _warn_of_normal_law(self, choice: CovarianceChoice, clusters: Clusters) -> list[str]:
        leverage = self.fit.units.leverage(clusters)
        corrected = self.fit.units.law(clusters).expecting(leverage.sandwich_mean).of_each(self.functions)
        widening = corrected.critical_values(ALPHA) / -special.ndtri(ALPHA / 2)
        short = widening > (MUCH_WIDER_FOR_ROWS if clusters is None else MUCH_WIDER)
        if not short.any():
            return []

        least = corrected.df[short].min() + 1
        if clusters is None:
            cause = f"Too few rows inform {self.listing(short)}: in effect as few as {least:.0f}"
        else:
            cause = f"With only {leverage.count} clusters, in effect as few as {least:.0f} inform {self.listing(short)}"
        better = "EWC" if choice.name in USE_TIME else "jackknife"
        message = (
            f"{cause}. Under cov_type='{choice.name}' the intervals should be up to {widening[short].max():.1f} "
            f"times as wide, and the p-values are too small. Use cov_type='{better}'."
        )
        return [warn(message, InferenceWarning)]

    def _labeller(self, clusters: Clusters, way: int) -> Callable[[int], Hashable]:
        """From a unit's number to what the user knows it by."""
        rows = self.sample.used(np.arange(len(self.sample.endog)))
        if clusters is None:
            return lambda row: self.sample.row_label(rows[row])
        return lambda cluster: self.sample.cluster_label(rows[np.argmax(clusters == cluster)], way)

    def listing(self, chosen: NDArray) -> str:
        """The names of some coefficients, for a message."""
        return checks.listing([name for name, is_chosen in zip(self.coefficients.names, chosen) if is_chosen])
