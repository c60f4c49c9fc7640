"""The text of every warning, by its code. The manual's table of warnings is made from it.

A field in braces is filled in by `caveats.caveat`. A list is written out, and ``{n:#lag}`` gives "1 lag" or "2 lags".
"""

from __future__ import annotations

from typing import NamedTuple

from robustreg.data.warnings import (
    DataWarning,
    EstimabilityWarning,
    ExactFitWarning,
    InferenceWarning,
    RobustregWarning,
    TiesWarning,
)


class Kind(NamedTuple):
    """What was seen, why it matters, and one thing to do."""

    category: type[RobustregWarning]
    seen: str
    matters: str
    advice: str | dict[str, str]  # by name, where the right advice depends on the data
    covers: tuple[str, ...] = ()  # other warnings with the same cause, which are left out beside this one


DATA_AND_FORMULAS = {
    "similar-labels": Kind(
        DataWarning,
        "{name} has labels that are blank, or differ only in case, spaces or Unicode form: {labels}.",
        "Each is taken as a separate {unit}.",
        "If they are typing errors, clean them with .str.normalize('NFKC').str.split().str.join(' ').str.casefold(), "
        "and set blanks to NaN.",
    ),
    "missing-as-text": Kind(
        DataWarning,
        "{name} has labels that look like missing values written as text: {labels}.",
        "Each is taken as a {unit}, which joins observations that may be unrelated.",
        "If they are missing values, replace them with NaN.",
    ),
    "power-in-formula": Kind(
        DataWarning,
        "In a formula, {base}**{power} is {base} interacted with itself.",
        "That is just {base}, so the power is not in the model.",
        "Write I({base}**{power}).",
    ),
    "lag-out-of-order": Kind(
        DataWarning,
        "{code} depends on the order of the observations, but {disorder}.",
        "It takes its values from the wrong dates.",
        "Sort the data by date, with sort_index() on an index of dates.",
    ),
    "lag-across-units": Kind(
        DataWarning,
        "{code} depends on the order of the observations, and {evidence}.",
        "In a panel it then takes values from another unit.",
        "Group it, as in x.groupby(unit).shift(1), with the observations sorted by date.",
    ),
    "endogenous-term": Kind(
        DataWarning,
        "{name} is taken as exogenous, but is a function of the endogenous {source}.",
        "The estimates are then inconsistent.",
        "Put it in the bracket, with an instrument of its own: [{source} + {name} ~ ...].",
    ),
    "not-one-series": Kind(
        DataWarning,
        "{method} the observations to be one series in time order, but {disorder}.",
        "The results may be wrong.",
        {
            "sort": "Sort the data by date, with sort_index() on an index of dates.",
            "panel": "For a panel, cluster by unit instead, with groups= in QuantileRegression or HuberRegression.",
            "other tests": "Read only the other tests.",
        },
    ),
    "clustered-by-time": Kind(
        DataWarning,
        "The standard errors are clustered by {name}, the first absorbed factor, which seems to be time.",
        "They do not allow for serial correlation within units.",
        "Put the units first in absorb=, or name the clusters with groups=.",
    ),
    "unused-option": Kind(
        DataWarning,
        "{option}={value!r} has no effect {reason}.",
        "The result is the same as without it.",
        "Leave it out.",
    ),
    "many-downweighted": Kind(
        DataWarning,
        "leverage_weights=True all but drops {share:.0%} of the observations.",
        "The fit describes only the rest.",
        "If a regressor is skewed rather than wrong, take its logarithm.",
    ),
    "transform-not-stored": Kind(
        DataWarning,
        "{code} depends on the other observations, and is now computed from the new data alone.",
        "These predictions are not on the fitted scale.",
        "Make it a column of the data, or use center(x) or standardize(x).",
    ),
    "too-many-panels": Kind(
        DataWarning,
        "Only the first {drawn} of {count:,} coefficients are drawn.",
        "The figure is incomplete.",
        "Choose coefficients with names=.",
    ),
    "attribute-lost": Kind(
        DataWarning,
        "The result is {action} without its {name!r}: {reason}.",
        "Everything else is kept.",
        "Store that object separately.",
    ),
}

ESTIMABILITY = {
    "collinear": Kind(
        EstimabilityWarning,
        "The design has rank {rank} with {columns} columns: {dependence}.",
        "Such columns get the coefficient 0, and coefficients that are not estimable have no standard error. Fitted "
        "values and estimable tests are unaffected.",
        "Leave out the redundant terms.",
    ),
    "not-estimable": Kind(
        EstimabilityWarning,
        "The design has an empty cell or collinear columns, or censoring hides part of this quantile.",
        "These are not estimable, and so NaN: {names}. The rest of the table is unaffected.",
        "Merge levels or leave out terms, so that every cell has observations. With censoring, fit another quantile.",
    ),
    "prediction-not-estimable": Kind(
        EstimabilityWarning,
        "The data have no observation, or with censoring too few, with the combination of regressors in "
        "{count:#row} (the first at position {first}).",
        "The prediction there is not estimable, and so NaN.",
        "Leave out the terms that need that combination. With censoring, fit another quantile.",
    ),
    "level-without-effect": Kind(
        EstimabilityWarning,
        "{name} has fewer than two observations with a positive weight at {labels}.",
        "No effect was estimated there, so the prediction is NaN.",
        "Predict at other levels, or merge these with others.",
    ),
}

RESPONSE = {
    "censored-response": Kind(
        TiesWarning,
        "{count:,} of {n:,} values of {name} equal its {extreme}, {limit:g}, and the fit reaches that {bound}.",
        "A linear fit to a censored response is biased towards zero, and its intervals miss.",
        {
            "censored": "Use QuantileRegression with censored={limits}.",
            "subset": "QuantileRegression takes censored={limits}, but not with absorb, instruments or event. With "
            "those, fit a quantile, with subset= choosing regressor values at which it stays {side} the {bound}.",
        },
        covers=("ties", "mass-point", "zero-mad"),
    ),
    "ties": Kind(
        TiesWarning,
        "Heavy ties: {count:,} of {n:,} values of {name} {where}.",
        "The method assumes a continuous response, so its p-values can be far too small or too large.",
        {
            "dither": "Fit with dither=True.",
            "quantile": "Use QuantileRegression with dither=True.",
            "least squares": "Use method='ls'.",
            "by hand": "Spread each uncensored value uniformly over the interval to which it was rounded.",
        },
    ),
    "zero-mad": Kind(
        TiesWarning,
        "Ties in {name} make the median absolute deviation of its residuals zero.",
        "The scale is taken from the other residuals instead, and the slopes are not effects on the mean.",
        "For effects on the mean, use method='ls'.",
    ),
    "mass-point": Kind(
        TiesWarning,
        "Heavy ties: a third or more of the values of {name} are equal.",
        "The scale is taken from the others. The slopes discount large values, and are not effects on the mean.",
        "For effects on the mean, use method='ls'.",
        covers=("zero-mad",),
    ),
    "exact-fit": Kind(
        ExactFitWarning,
        "Exact fit: {count:,} of {n:,} residuals of {name} are zero.",
        "The residuals then say nothing about precision, so standard errors cannot be trusted.",
        {
            "dither": "If the response takes few values, fit with dither=True.",
            "least squares": "If it takes few values, use method='ls'.",
            "quantile": "If the response takes few values, use QuantileRegression with dither=True.",
            "sign tests": "Use pvalues, conf_int() and test(), whose sign tests remain valid.",
        },
    ),
    "exact-subsample": Kind(
        ExactFitWarning,
        "Exact fit in subsample {names}.",
        "Its confidence sets can shrink to a point.",
        "Check that no regressor is computed from the response.",
    ),
    "resistant-fit-disagrees": Kind(
        InferenceWarning,
        "Least trimmed squares, which resists up to half of the data, gives {resistant:.3g} for {name} where "
        "leverage-weighted median regression gives {weighted:.3g}. It rejects {share:.0%} of the observations "
        "(index: {observations}).",
        "Leverage weights resist at most a quarter, so this fit may follow the outliers.",
        "Use MMRegression, which resists up to half.",
        covers=("many-downweighted",),
    ),
}

CENSORING = {
    "nothing-censored": Kind(
        DataWarning,
        "No value of {name} equals its own censoring limit.",
        "The fit is the ordinary one, which is biased if some values are in fact censored.",
        "Give the limits on the scale of {name}.",
    ),
    "beyond-limits": Kind(
        EstimabilityWarning,
        "The fitted {q:g} quantile is inside the censoring limits for {count:,} of {n:,} observations, which do not "
        "determine {names}.",
        "Such coefficients are not identified, and so NaN.",
        {"higher": "Fit a higher quantile.", "lower": "Fit a lower quantile."},
    ),
    "near-limits": Kind(
        InferenceWarning,
        "The fitted {q:g} quantile is clearly inside the censoring limits for only {count:,} of {n:,} observations, "
        "which barely identify {names}.",
        "Such estimates can be biased, and their standard errors and p-values too small.",
        {"higher": "Fit a higher quantile.", "lower": "Fit a lower quantile."},
    ),
    "beyond-follow-up": Kind(
        EstimabilityWarning,
        "Too many times are censored before the {q:g} quantile to determine {names}.",
        "Such coefficients are not identified, and so NaN.",
        {
            "lower": "The highest quantile at which all are identified is {highest:g}: fit one well below that.",
            "merge": "No quantile identifies them all: merge the levels that have no event with others.",
        },
    ),
    "near-follow-up": Kind(
        InferenceWarning,
        "Censoring leaves {names} unidentified at the {q:g} quantile in up to {share:.0%} of the bootstrap "
        "replications.",
        "Such coefficients are barely identified, and their standard errors and p-values can be too small.",
        "Fit a lower quantile.",
    ),
}

STANDARD_ERRORS = {
    "unused-groups": Kind(
        InferenceWarning,
        "cov_type={cov_type!r} does not use groups.",
        "The standard errors ignore the clusters.",
        "Leave cov_type out.",
    ),
    "heteroskedastic": Kind(
        InferenceWarning,
        "The variance of the errors changes with the regressors, and the sandwich standard error of {names} is up "
        "to {ratio:.1f} times as large as the one shown.",
        "The tests of cov_type={cov_type!r} assume identically distributed errors, and over-reject.",
        "Leave cov_type out: the default allows for heteroskedasticity.",
    ),
    "single-unit": Kind(
        InferenceWarning,
        "The estimate of {names} rests on a single {unit} ({observations}), as for a level that is seen only once.",
        "One {unit} cannot show its own variance, so {effect}. The other coefficients are not affected.",
        "Merge such levels with others, or leave that {unit} out.",
    ),
    "dummies-within-clusters": Kind(
        InferenceWarning,
        "Each of {names} belongs to one cluster, as unit effects in a panel do.",
        "One cluster cannot show its own variance, so {effect}. The other coefficients are not affected.",
        "Absorb these effects with absorb=, in HuberRegression, or in QuantileRegression if it has no instruments.",
    ),
    "two-clusters": Kind(
        InferenceWarning,
        "The estimate of {names} rests on one or two clusters, as when only two are treated or one has outlying "
        "regressors.",
        "The p-values can be far too large or far too small: see the df column.",
        "Use data in which more clusters vary in that regressor, or report the estimate without a p-value.",
    ),
    "few-clusters": Kind(
        InferenceWarning,
        "Of the {count} clusters, the effective number for {names} is as low as {effective:.0f} (Satterthwaite's "
        "degrees of freedom plus one).",
        "The normal approximation of cov_type={cov_type!r} then over-rejects.",
        "Use cov_type='jackknife', whose t distribution allows for few clusters.",
    ),
    "few-observations": Kind(
        InferenceWarning,
        "A few observations dominate the estimate of {names} (index: {observations}). Of {n:,} observations, the "
        "effective number is as low as {effective:.0f} (Satterthwaite's degrees of freedom plus one).",
        "The normal approximation of cov_type={cov_type!r} then over-rejects.",
        "Use cov_type='jackknife', whose t distribution allows for high leverage.",
    ),
    "extreme-quantile": Kind(
        InferenceWarning,
        "Of {n:,} observations, the effective number for {names} is as low as {effective:.0f} (Satterthwaite's "
        "degrees of freedom plus one), and only {beyond:.2g} of those are expected {side} the {q:g} quantile.",
        "Standard errors and p-values can be far too small.",
        {
            "central": "Fit a quantile nearer the median.",
            "central jackknife": "Fit a quantile nearer the median, with cov_type='jackknife'.",
        },
    ),
    "joint-test-in-tail": Kind(
        InferenceWarning,
        "This Wald test has {count} restrictions, and only about {beyond:,.0f} observations lie beyond the {q:g} "
        "quantile.",
        "The test can then reject two or three times too often.",
        {
            "drop": "Use test() or anova_table(), which compare the losses of the two models.",
            "fewer": "Test fewer restrictions at a time, or fit a quantile nearer the median.",
        },
    ),
    "shrunken-residuals": Kind(
        InferenceWarning,
        "The absorbed effects shrink the residuals, and cov_type={cov_type!r} does not correct for that.",
        "This alone makes the standard errors too small by a factor of about {factor:.2f}.",
        "Use cov_type='jackknife'.",
    ),
    "small-cutoff": Kind(
        InferenceWarning,
        "With k = {k:g}, only {share:.0%} of the observations lie within the cutoff, and the effective number of "
        "those for {names} is as low as {effective:.1f}.",
        "Standard errors and p-values can be far too small.",
        "Use a larger k, such as the default 1.345.",
    ),
    "incidental-parameters": Kind(
        InferenceWarning,
        "The {count:,} fixed effects have only {each:.3g} observations each, on average.",
        "If the regressors change the variance of the errors, as they may here, the slopes at this quantile are "
        "biased towards those at the median, and p-values can be far too small. More units do not help.",
        "Use method='location-scale' with absorb=. Or fit the median, which symmetric errors leave unbiased.",
    ),
    "dynamic-panel": Kind(
        InferenceWarning,
        "The regressors include the response's own past ({names}), and the absorbed effects have about {each:.3g} "
        "observations each.",
        "A lag's coefficient is then too low by about {bias:.2g} or more (Nickell's bias), and the others are biased "
        "with it. More units do not help.",
        "Take first differences, and use an earlier level as the lag's instrument (the Anderson-Hsiao estimator).",
    ),
    "zero-standard-error": Kind(
        InferenceWarning,
        "The estimated variance of {names} is zero, because of ties, an exact fit or too few observations.",
        "That is no measure of precision, so the standard error, p-value and interval are NaN.",
        "If the response takes few values, use QuantileRegression with dither=True.",
    ),
    "unmeasured-variance": Kind(
        InferenceWarning,
        "{what} rests on a single observation or cluster, whose variance cannot be estimated.",
        "The result is NaN.",
        "Merge the levels that are seen only once with others.",
    ),
    "too-little-information": Kind(
        InferenceWarning,
        "There is too little information to test that {null}: {reason}.",
        "The statistic and its p-value are NaN.",
        {
            "fewer": "Test fewer restrictions at a time.",
            "dither": "If the response takes few values, use QuantileRegression with dither=True.",
        },
    ),
    "delta-method-fails": Kind(
        InferenceWarning,
        "{name} is far from linear over the range of its estimates' uncertainty.",
        "The delta method's interval and p-value can then be far off.",
        "Derive the linear function or the ratio inside it, and transform the ends of that interval.",
    ),
    "bounded-df": Kind(
        InferenceWarning,
        "With more than {most} coefficients, the degrees of freedom of a new contrast need the data, which "
        "remove_data() has removed.",
        "A lower bound is used, so the result is conservative.",
        "Use a result that has its data.",
    ),
}

TIME_SERIES = {
    "hac-too-short": Kind(
        InferenceWarning,
        "With {lags:#lag}, the HAC intervals of {names} are too short, because {cause}.",
        "The tests over-reject.",
        "Use cov_type='EWC', whose intervals are up to {ratio:.1f} times as wide on these data.",
    ),
    "brief-regressor": Kind(
        InferenceWarning,
        "The estimate of {names} rests on a short stretch of time, as for an event dummy or a trend.",
        "Neither HAC nor EWC standard errors are reliable for it.",
        {
            "jackknife": "The residuals show little autocorrelation, so use cov_type='jackknife'.",
            "dynamics": "The residuals are autocorrelated. Add lags of the variables until diagnostics() finds no "
            "autocorrelation, and only then use cov_type='jackknife'.",
        },
    ),
    "persistent-series": Kind(
        InferenceWarning,
        "The scores of {names} have a first autocorrelation of up to {root:.2f}, so the {n:,} observations carry the "
        "information of as few as {effective:.0f} independent ones.",
        "Standard errors and p-values can be too small, whatever the covariance.",
        "Difference the series, or model its dynamics with lags.",
    ),
    "lagged-response": Kind(
        InferenceWarning,
        "The regressors include the response's own past ({names}), so they are not strictly exogenous.",
        "The tests are then not exact, and near a unit root they reject two or three times too often.",
        "Leave the lags out of the formula, and use SplitSampleInference with ar=.",
    ),
}

PREDICTIONS = {
    "unmeasured-effect": Kind(
        InferenceWarning,
        "The absorbed level of {count:#prediction} (the first at position {first}) has too few distinct residuals, or "
        "too few beyond this quantile.",
        "The variance of its fixed effect cannot be estimated, so the standard error and the interval are NaN.",
        "Fit a quantile nearer the median, or absorb larger groups.",
    ),
    "quantiles-cross": Kind(
        InferenceWarning,
        "The fitted {lower:.3g} quantile exceeds the {upper:.3g} quantile by more than sampling error explains, at "
        "position {position}.",
        "The linear model cannot hold there. The predictions are sorted, but should not be trusted.",
        "Make the model more flexible, or predict only within the range of the data.",
    ),
    "outer-quantiles-cross": Kind(
        InferenceWarning,
        "The fitted {lower:.3g} and {upper:.3g} quantiles, which bound the prediction interval, cross at position "
        "{position}.",
        "The ends are sorted, but the interval there is far too short.",
        "Make the model more flexible, or predict only where the data are dense.",
    ),
    "few-for-outer-quantiles": Kind(
        InferenceWarning,
        "Fitting the outer quantiles of {count:#coefficient} at alpha={alpha:g} takes {needed:,.0f} observations, "
        "and there are {n:,.0f}.",
        "The prediction intervals come from the residuals instead, and assume identically distributed errors.",
        {"alpha": "Use an alpha of at least {least:.2g}.", "fewer": "Fit fewer coefficients."},
    ),
    "few-for-prediction": Kind(
        InferenceWarning,
        "With {n:.0f} observations, no finite interval holds a new response with probability {level:g}.",
        "The prediction intervals are infinite.",
        "Use an alpha of at least {least:.2g}.",
    ),
    "heteroskedastic-prediction": Kind(
        InferenceWarning,
        "The variance of the errors depends on the regressors (p = {pvalue:.1g}).",
        "The prediction intervals hold only on average, and are too short at some values of the regressors.",
        "Use QuantileRegression with an alpha at which it can fit the outer quantiles. Its prediction intervals "
        "then allow for heteroskedasticity.",
    ),
}

INSTRUMENTS = {
    "weak-instruments": Kind(
        InferenceWarning,
        "Weak instruments: a first-stage F is {f:.3g}, {fault}.",
        "The standard errors and p-values cannot be trusted.",
        "Use anderson_rubin() and anderson_rubin_set(), which remain valid.",
    ),
    "weak-for-quantile": Kind(
        InferenceWarning,
        "Weak instruments: a first-stage F is {f:.3g}, {fault}.",
        "The p-values and intervals of the endogenous coefficients remain valid, and may be unbounded. The estimates, "
        "the standard errors and all other tests cannot be trusted.",
        "Report anderson_rubin_set().",
    ),
    "unbounded-set": Kind(
        InferenceWarning,
        "At alpha = {alpha:g} the confidence set for {names} is unbounded: the instruments are weak at this "
        "quantile, or vary in too few clusters.",
        "That set remains valid. The estimates, the standard errors and the other coefficients' tests cannot be "
        "trusted.",
        "Report anderson_rubin_set().",
    ),
    "no-root": Kind(
        InferenceWarning,
        "The moment equations for {names} have no root, as can happen with weak instruments.",
        "The estimate only minimises the score statistic, and may be arbitrarily large. Its confidence set remains "
        "valid.",
        "Report anderson_rubin_set().",
    ),
    "several-roots": Kind(
        InferenceWarning,
        "The moment equation for {names} has several roots, from {lowest:.4g} to {highest:.4g}.",
        "The estimate is the middle one, and its standard error ignores the others. Its confidence set remains valid.",
        "Report anderson_rubin_set().",
    ),
    "median-by-wald": Kind(
        InferenceWarning,
        "With {cause}, the intervals of median regression with instruments are Wald's.",
        "They can miss a quarter of the time, even if the first-stage F exceeds 10.",
        "Test the endogenous coefficients with anderson_rubin().",
    ),
    "binary-endogenous": Kind(
        InferenceWarning,
        "The endogenous regressor {name} takes two values.",
        "Its first-stage errors are neither symmetric nor independent of the instruments, so the plug-in estimate "
        "can be biased.",
        "Use second_stage='moment'.",
    ),
    "plug-in-bias": Kind(
        InferenceWarning,
        "The plug-in estimate of {name}, {plug_in:.4g}, differs significantly from the moment estimate, {moment:.4g}.",
        "The plug-in estimate is biased when an endogenous regressor is skewed, censored or discrete.",
        "Use second_stage='moment'.",
        covers=("binary-endogenous",),
    ),
}

DISTRIBUTIONS = {
    "heaped-response": Kind(
        TiesWarning,
        "{count:,} of {n:,} values of {name} equal its {q:g} quantile, {value:g}.",
        "The method assumes a continuous response. At a mass point the quantile does not move smoothly, so the "
        "estimates depend on the rounding, and the standard errors can be wrong.",
        "Spread each value uniformly over the interval to which it was rounded, or choose another quantile.",
    ),
    "mass-in-decomposition": Kind(
        TiesWarning,
        "{share:.0%} of the values of {name} equal {value:g}.",
        "Linear quantile regressions cannot describe such a mass point, so both parts can be biased at any quantile.",
        "Decompose the observations that have another value, and compare the groups' shares of this one separately.",
        covers=("heaped-response",),
    ),
    "poor-overlap": Kind(
        InferenceWarning,
        "The regressors of {share:.0%} of the observations with {name} lie beyond those of the reference group.",
        "The split between composition and structure then rests on extrapolation.",
        "Restrict the data to the range that both groups share, or choose the other reference.",
    ),
    "few-for-decomposition": Kind(
        InferenceWarning,
        "The sample is small for a decomposition: {reason}.",
        "The standard errors and p-values can be too small.",
        "Use more data, quantiles nearer the median, or fewer regressors.",
    ),
    "few-periods": Kind(
        InferenceWarning,
        "A typical unit has only {each:.2g} periods, allowing for autocorrelation, and the regressors change the "
        "scale of the errors.",
        "The slopes at this quantile are then biased towards those at the mean, and the intervals can miss.",
        {"median": "Fit the median.", "correct": "Use correct=True."},
    ),
    "scales-not-positive": Kind(
        InferenceWarning,
        "The fitted scale is not positive for {share:.0%} of the observations.",
        "The scale is then not linear in the regressors, and the slopes can be biased.",
        "Make the variance more equal, as by taking logarithms of the response.",
    ),
    "not-location-scale": Kind(
        InferenceWarning,
        "The distribution of the standardised residuals changes with {names}.",
        "Such a regressor moves more than the location and the scale, so this estimator is inconsistent.",
        "Use the default method, whose bias is small if the units have many periods.",
    ),
}

PARTITIONS = {
    "few-for-partitions": Kind(
        InferenceWarning,
        "The estimate of {names} rests on few observations or clusters.",
        "A Dask frame has only the plain sandwich covariance, which then over-rejects.",
        "Merge rare levels, or fit the relevant part of the data in memory.",
    ),
    "knots-from-sample": Kind(
        DataWarning,
        "The knots of {names} are placed at the quantiles of a sample of {count:,} observations.",
        "The fit is exact for those knots, but differs a little from one in memory.",
        "Give knots= in the formula.",
    ),
}

MM_REGRESSION = {
    "level-rejected": Kind(
        InferenceWarning,
        "The fit gives the weight zero to half or more of the observations with {levels}.",
        "The data do not show which of them are the outliers, so the effect of such a level can be arbitrary, and "
        "its standard error too small.",
        "Examine those observations, and merge such levels with others or leave them out.",
    ),
    "initial-fit-disagrees": Kind(
        InferenceWarning,
        "The M-step fits {count:,} observations that the initial S-estimate rejects, which moves {names} by more "
        "than chance would.",
        "If those observations are outliers, the estimates are biased towards them, and the intervals miss.",
        "Fit with a lower efficiency, such as 0.7, and compare the results.",
    ),
    "noisy-leverage-points": Kind(
        InferenceWarning,
        "The estimate of {names} rests on a few observations whose residuals are at least {ratio:.1f} times as large "
        "as the others'.",
        "The fit rejects some of them by chance, so standard errors and p-values can be far too small.",
        "Make the variance more equal, as by taking logarithms. If no regressor is in error, use QuantileRegression.",
    ),
    "mm-not-converged": Kind(
        InferenceWarning,
        "The M-step did not converge.",
        "The estimate is not a minimum of the loss.",
        "Try another efficiency.",
    ),
}

RANKS_AND_SIGNS = {
    "ranks-not-converged": Kind(
        InferenceWarning,
        "The steps of the rank estimate do not converge, as when most responses are tied.",
        "The slopes of the first step are shown, but neither they nor their p-values mean much.",
        "Use QuantileRegression with dither=True.",
        covers=("ties", "heteroskedastic"),
    ),
    "unsuitable-scores": Kind(
        InferenceWarning,
        "These scores do not suit the residuals: {fault}.",
        "{effect}.",
        "Use scores='wilcoxon' with the default cov_type.",
    ),
    "tied-median": Kind(
        InferenceWarning,
        "The middle residuals are tied.",
        "The standard error of the intercept is too small.",
        "For the intercept, use QuantileRegression with dither=True.",
    ),
    "found-by-search": Kind(
        InferenceWarning,
        "The exact algorithm reached max_tiles, so some figures were found by search.",
        "Such intervals may be too short, and such p-values too small.",
        "Raise max_tiles, or fit fewer coefficients.",
    ),
    "instrumented-search": Kind(
        InferenceWarning,
        "Some figures of the sign test with instruments were found by search, because the problem is beyond "
        "max_tiles or has tied observations.",
        "Such intervals may be too short, and such p-values too small.",
        "Raise max_tiles, and break any ties in the response with negligible noise.",
    ),
    "empty-set": Kind(
        InferenceWarning,
        "At alpha = {alpha:g} the confidence set for {names} is empty{cause}.",
        "That rejects the model itself, and the intervals are NaN.",
        "Revise the model, or use a smaller alpha.",
    ),
}

SPLIT_SAMPLES = {
    "groups-are-subsamples": Kind(
        InferenceWarning,
        "In this model, groups are subsamples and not clusters: the observations within each must be independent.",
        "With clustered data these tests reject most true hypotheses.",
        "Write subsamples= if that is meant. For clusters, use QuantileRegression or HuberRegression.",
    ),
    "dependent-subsamples": Kind(
        InferenceWarning,
        "independent=True, but the subsamples of one series depend on each other.",
        "The tests may not hold their level.",
        "Leave independent out.",
    ),
    "non-gaussian-innovations": Kind(
        InferenceWarning,
        "The innovations {fault}.",
        "The tests are exact only for independent Gaussian innovations, and can otherwise reject a third of true "
        "hypotheses.",
        "Use cov_type='robust'.",
    ),
    "feedback": Kind(
        InferenceWarning,
        "Future values of the regressors predict the response (Sims's test), so they seem to react to it.",
        "These tests need strictly exogenous regressors, and can otherwise reject most true hypotheses.",
        "Put the lags in the formula of HuberRegression or QuantileRegression, whose asymptotic tests allow feedback.",
    ),
    "longer-memory": Kind(
        InferenceWarning,
        "Residuals {lag} periods apart have the correlation {correlation:.2f}, which ma={order} takes to be zero.",
        "The tests are then not exact, and can reject most true hypotheses.",
        "Raise ma, or use ar_errors.",
    ),
    "incoherent-estimates": Kind(
        InferenceWarning,
        "Each coefficient is combined on its own, and together they fit far worse than any subsample's estimates.",
        "Fitted values and predictions are off, though tests and intervals remain valid.",
        "Centre the regressors.",
    ),
    "heterogeneous-studies": Kind(
        InferenceWarning,
        "The studies do not share one value of {names}: test_equal, which is conservative, rejects at {level:.0%}.",
        "The pooled interval is then empty or far too short.",
        "Pool only the studies that agree, or use a random-effects meta-analysis.",
    ),
}

INDIRECT_INFERENCE = {
    "estimate-on-bound": Kind(
        InferenceWarning,
        "The estimate of {names} is on its bound.",
        "Standard errors, p-values and intervals do not hold there.",
        "Widen the bounds, if you set them. A bound of the model's own means that the model does not suit the data.",
    ),
    "excess-variance": Kind(
        InferenceWarning,
        "The data vary more than the model allows, as with heavy tails or volatility clustering.",
        "The standard error of {names} is too small.",
        "Use cov_type='HAC', whose standard errors are up to {ratio:.1f} times as large on these data.",
    ),
    "slow-reversion": Kind(
        InferenceWarning,
        "The series reverts slowly: kappa times its span is {reversions:.2g}, which is under {fewest}.",
        "The 95% interval of the mean can then miss a seventh of the time or more.",
        "Use a longer span of data. More frequent observations do not help.",
    ),
}

#: By the headings of the manual's table.
SECTIONS: dict[str, dict[str, Kind]] = {
    "Data, formulas and options": DATA_AND_FORMULAS,
    "Estimability": ESTIMABILITY,
    "The response": RESPONSE,
    "Censored responses": CENSORING,
    "Standard errors": STANDARD_ERRORS,
    "Time series": TIME_SERIES,
    "Predictions": PREDICTIONS,
    "Instruments": INSTRUMENTS,
    "Effects on the distribution": DISTRIBUTIONS,
    "Dask frames": PARTITIONS,
    "MM regression": MM_REGRESSION,
    "Rank and sign regression": RANKS_AND_SIGNS,
    "Split samples": SPLIT_SAMPLES,
    "Indirect inference": INDIRECT_INFERENCE,
}
CATALOGUE = {code: kind for section in SECTIONS.values() for code, kind in section.items()}
