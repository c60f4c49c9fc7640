"""``decompose``: the gap between two groups' quantiles, split into composition and structure."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base.new_response import effective_rows
from robustreg.base.saving import Storable
from robustreg.data import checks, columns
from robustreg.data.caveats import Caveat, caveat, report
from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Frame
from robustreg.inference.choice import Sandwich
from robustreg.inference.covariance import Reference
from robustreg.inference.draws import pattern_generator
from robustreg.inference.solution import Linearised, Units
from robustreg.quantile import plots
from robustreg.quantile.counterfactual import GRID, ReferenceFits
from robustreg.quantile.fitting import checked_quantiles
from robustreg.quantile.joint import pointwise_level
from robustreg.quantile.marginal import FEWEST_HEAPED, Marginal, rule_of_thumb
from robustreg.quantile.model import QuantileRegression
from robustreg.report.fits import Column, coefficient_table, column_of, parts_of
from robustreg.report.method_frame import with_method
from robustreg.report.summary import Summary
from robustreg.report.tables import Section
from robustreg.storage.schema import register

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("total", "composition", "structure")
#: The grid reaches no further than this quantile, and one less it.
OUTERMOST = 0.02
# benchmarks/validity_sections/distribution.py sets these thresholds.
#: Each group needs this many observations beyond each quantile, and this many clusters.
FEWEST_BEYOND = 15
FEWEST_CLUSTERS = 20
#: No value of its response may have this share of the reference group.
MOST_MASS = 0.1
#: The reference group needs this many observations for each coefficient; and is refused with under the second number.
ROWS_PER_COEFFICIENT = 20
FEWEST_PER_COEFFICIENT = 2


def decompose(
    formula: str,
    data: Frame,
    by: str,
    q: float | Sequence[float] | NDArray = (0.1, 0.5, 0.9),
    *,
    reference: Hashable | None = None,
    weights: Columns | None = None,
    groups: Columns | None = None,
    progress: bool = True,
) -> Decomposition:
    r"""Split the gap between two groups' quantiles into the part that their regressors explain, and the rest.

    Parameters
    ----------
    formula : str
        The quantile regression of the response, without `by`. Observations with a missing value are dropped.
    data : DataFrame or dict
        Both groups.
    by : str
        A column with two values. The gap is the second level's quantile less the first's.
    q : float or list of float
        The quantiles, from 0.02 to 0.98.
    reference : optional
        The level whose coefficients price the differences in the regressors; by default the first.
    weights, groups : str or array_like, optional
        The observations' weights, and their clusters.
    progress : bool
        Show a bar when the fits take more than two seconds.

    Returns
    -------
    Decomposition
        The ``total`` gap, and its ``composition`` and ``structure``, with standard errors and uniform bands.

    Notes
    -----
    Let :math:`Q(g)` be the quantile of the reference group's fitted conditional distributions, pooled over the
    regressors of the group g. The composition is :math:`Q(\text{second}) - Q(\text{first})`, and the structure is
    the rest of the observed gap.

    References
    ----------
    Chernozhukov, V., Fernandez-Val, I. and Melly, B. (2013). Inference on counterfactual distributions. Econometrica
    81, 2205-2268.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import anes96
    >>> parts = rr.decompose("np.log(popul + age) ~ educ", anes96.load_pandas().data, by="vote", q=0.5)
    >>> list(parts.params)
    ['total', 'composition', 'structure']
    """
    quantiles = checked_quantiles(q)
    if quantiles[0] < OUTERMOST or quantiles[-1] > 1 - OUTERMOST:
        raise ValueError(f"q must be from {OUTERMOST} to {1 - OUTERMOST}, which the grid of {GRID} fits can reach")
    if columns.is_dask(data):
        raise TypeError("decompose needs all the data in memory: pass data.compute()")
    labels = columns.named(columns.as_frame(data), by, argument="by")
    is_known = labels.notna().to_numpy()
    model = QuantileRegression.from_formula(formula, data, is_known, weights=weights, groups=groups, eval_env=1)
    sample = model.data.sample
    if sample.instrument is not None:
        raise ValueError("decompose takes no instruments")
    codes, levels = pd.factorize(labels.iloc[sample.used(sample.times)], sort=True)
    names = levels.tolist()
    if len(names) != 2:
        raise ValueError(f"by must have exactly two levels, but {by} has {len(names)}: {checks.listing(names)}")
    if reference is not None and reference not in names:
        raise ValueError(f"reference must be a level of {by}, {names[0]!r} or {names[1]!r}, not {reference!r}")

    side = 0 if reference is None else names.index(reference)
    groups_named = [f"{by} = {name}" for name in names]
    estimates, terms, caveats = _estimate(
        sample, codes, side, quantiles, groups_named, checks.flag("progress", progress)
    )
    clusterings = sample.clusterings()
    used = np.ones(len(codes)) if sample.weights is None else sample.used(sample.weights)
    counts = [_effective(np.bincount(clusters, used * (codes == code))) for clusters in clusterings for code in (0, 1)]
    if any(count < 2 for count in counts):
        raise ValueError("each group needs several clusters, but one has nearly all its observations in one")
    if any(count < FEWEST_CLUSTERS for count in counts):
        caveats.append(caveat("few-for-decomposition", reason=f"a group has effectively {min(counts):.0f} clusters"))
    df = min(counts, default=np.inf) - 1
    return Decomposition(
        q=np.array(quantiles),
        nobs=len(codes),
        _estimates=estimates,
        _covariance=Sandwich(clusterings).covariance(terms).matrix * (1 + 1 / df),
        _df=df,
        _facts={
            "Dep. Variable": sample.endog_name,
            "Gap": " less ".join(groups_named[::-1]),
            "Reference": groups_named[side],
        },
        _n_clusters=[int(clusters.max()) + 1 for clusters in clusterings],
        _caveats=report(caveats),
    )


def _effective(sizes: NDArray) -> float:
    """The number of equal units whose mean would be as precise."""
    return round(effective_rows(len(sizes), sizes), 9)


def _check_mass(y: NDArray, weights: NDArray, name: str) -> list[Caveat]:
    """The counterfactual uses every conditional quantile, so a mass point anywhere spoils it."""
    values, codes = np.unique(y, return_inverse=True)
    shares = np.bincount(codes, weights) / weights.sum()
    if shares.max() < MOST_MASS or np.sum(codes == shares.argmax()) < FEWEST_HEAPED:
        return []
    return [caveat("mass-in-decomposition", share=shares.max(), name=name, value=values[shares.argmax()])]


def _estimate(
    sample: Sample, codes: NDArray, side: int, quantiles: list[float], names: list[str], progress: bool
) -> tuple[NDArray, Linearised, list[Caveat]]:
    """The parts by quantile, their influence in the same order, and the warnings. `side` is the reference's code."""
    x, y = sample.used(sample.exog), sample.used(sample.endog)
    weights = np.ones(len(y)) if sample.weights is None else sample.used(sample.weights)
    rows = [codes == code for code in (0, 1)]
    n, p = int(rows[side].sum()), x.shape[1]
    if n < FEWEST_PER_COEFFICIENT * p or rows[1 - side].sum() < FEWEST_PER_COEFFICIENT:
        raise ValueError(
            f"the groups have {rows[0].sum()} and {rows[1].sum()} observations: too few for {p} coefficients"
        )
    fits = ReferenceFits(x[rows[side]], y[rows[side]], weights[rows[side]], progress)
    space = fits.design.space
    if not space.estimable(x[rows[1 - side]]).all():
        unseen = [name for name, null in zip(sample.names, space.null) if null.any() and name != "Intercept"]
        raise ValueError(
            f"the group {names[side]} does not determine the coefficients of {checks.listing(unseen)}, which the other "
            "needs: leave the grouping variable out of the formula, and merge or drop levels that only one group has"
        )

    caveats = fits.check_overlap(space.whiten_rows(x[rows[1 - side]]), names[1 - side])
    caveats += _check_mass(y[rows[side]], weights[rows[side]], f"{sample.endog_name} with {names[side]}")
    estimates, influence = np.zeros((len(quantiles), len(PARTS))), np.zeros((len(y), len(quantiles), len(PARTS)))
    slopes = np.zeros((len(quantiles), *fits.coef.shape))
    for sign, own, name in zip((-1, 1), rows, names):
        bandwidth = rule_of_thumb(y[own], weights[own])
        for place, q in enumerate(quantiles):
            marginal = Marginal.of(y[own], q, weights[own], bandwidth)
            estimates[place, 0] += sign * marginal.value
            influence[own, place, 0] = sign * marginal.influence
            caveats += marginal.check_heap(y[own], q, f"{sample.endog_name} with {name}")
        pooled = fits.pooled(space.whiten_rows(x[own]), weights[own], quantiles)
        estimates[:, 1] += sign * pooled.values
        influence[own, :, 1] = sign * pooled.own_influence
        slopes += sign * pooled.slopes
    influence[rows[side], :, 1] += fits.influence(slopes)
    for table in (estimates, influence):
        table[..., 2] = table[..., 0] - table[..., 1]

    effective = min(_effective(weights[own]) for own in rows)
    beyond = effective * min(quantiles[0], 1 - quantiles[-1])
    if beyond < FEWEST_BEYOND:
        caveats.append(
            caveat("few-for-decomposition", reason=f"a group has only {beyond:.0f} observations beyond a quantile")
        )
    elif n < ROWS_PER_COEFFICIENT * p:
        caveats.append(
            caveat("few-for-decomposition", reason=f"the reference group has {n} observations for {p} coefficients")
        )
    first_of_each = {found.code: found for found in caveats[::-1]}
    return (
        estimates,
        Linearised(Units(fits.design), lambda: influence.reshape(len(y), -1)),
        list(first_of_each.values()),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Storable):
    """Results of `decompose`. They hold no observations, and all inference is asymptotic.

    Attributes
    ----------
    q : ndarray
        The quantiles.
    nobs : int
        The number of observations in both groups.
    """

    q: NDArray
    nobs: int
    _estimates: NDArray  # by quantile and part
    _covariance: NDArray
    _df: float
    _facts: dict[str, str]
    _n_clusters: list[int]
    _caveats: list[Caveat]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each quantile and a column for each part."""
        return pd.DataFrame(self._estimates.copy(), pd.Index(self.q, name="q"), pd.Index(PARTS, name="part"))

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        errors = np.sqrt(np.diag(self._covariance)).reshape(self._estimates.shape)
        return self.params * 0 + np.where(errors > 0, errors, np.nan)

    def tidy(self, alpha: float = 0.05, *, uniform: bool = False) -> pd.DataFrame:
        """Tabulate every estimate.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        uniform : bool
            Give each part a band that holds at all the quantiles together. The p-values stay pointwise.

        Returns
        -------
        DataFrame
            The columns are ``q``, ``part``, ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``.
        """
        alpha = checks.probability("alpha", alpha)
        estimates, errors = self._estimates.ravel(), self.bse.to_numpy().ravel()
        reference = Reference(np.full(len(errors), self._df), np.ones(len(errors)))
        levels = [
            self._pointwise_level(part, alpha) if checks.flag("uniform", uniform) else alpha
            for part in range(len(PARTS))
        ]
        half_widths = reference.critical_values(np.tile(levels, len(self.q))) * errors
        table = {
            "q": np.repeat(self.q, len(PARTS)),
            "part": np.tile(PARTS, len(self.q)),
            "estimate": estimates,
            "std_error": errors,
            "pvalue": reference.pvalues(estimates / errors),
            "lower": estimates - half_widths,
            "upper": estimates + half_widths,
        }
        return with_method(pd.DataFrame(table), self._method + "; uniform bands (Monte Carlo)" * uniform)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the parts, with their method and any warnings.

        Parameters
        ----------
        alpha : float
            The significance level; the intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        Summary
            It prints, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        table = pd.DataFrame(self.tidy(alpha)).set_index("part").rename_axis(None)
        headings = {
            "std_error": "std err",
            "pvalue": "p-value",
            "lower": f"[{alpha / 2:g}",
            "upper": f"{1 - alpha / 2:g}]",
        }
        sections = [
            Section(
                part.drop(columns="q").rename(columns=headings),
                f"Quantile {q:g}",
                ["p-value"],
                errors=part["std_error"].to_numpy(),
            )
            for q, part in table.groupby("q")
        ]
        facts = self._facts | {"No. Observations": str(self.nobs)}
        facts |= {"Clusters": " and ".join(map(str, self._n_clusters))} if self._n_clusters else {}
        notes = [
            f"The decomposition of Chernozhukov, Fernandez-Val and Melly (2013), from {GRID} linear quantile "
            "regressions in the reference group. Composition is the part of the gap that the regressors explain. "
            "Structure is the rest, and includes whatever they leave out.",
            f"The inference is {self._method}.",
        ]
        return Summary(
            "Decomposition of a Gap in Quantiles", facts, sections, notes + [each.message for each in self._caveats]
        )

    def plot(self, *, alpha: float = 0.05, fig: Figure | None = None) -> Figure:
        """Draw each part against the quantile, with its pointwise and uniform bands.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        fig : Figure, optional
            The figure to draw in; by default a new one.

        Returns
        -------
        Figure
            A panel for each part, on one scale.
        """
        tables = [self.tidy(alpha, uniform=uniform) for uniform in (False, True)]
        paths = []
        for part in PARTS:
            pointwise, uniform = (table.loc[table["part"] == part, ["lower", "upper"]].to_numpy() for table in tables)
            paths.append(plots.Path(part, self.params[part].to_numpy(), pointwise, uniform, None))
        fig = plots.plot_process(self.q, paths, alpha, fig, "")
        limits = np.array([ax.get_ylim() for ax in fig.axes[-len(PARTS) :]])
        for ax in fig.axes[-len(PARTS) :]:
            ax.set_ylim(limits.min(), limits.max())
        return fig

    @property
    def _method(self) -> str:
        if self._n_clusters:
            return f"asymptotic, from the cluster-robust sandwich, with a t({self._df:.3g}) distribution"
        return "asymptotic normal, from the sandwich of the estimates' influence functions"

    def _pointwise_level(self, part: int, alpha: float) -> float:
        covariance = self._covariance[part :: len(PARTS), part :: len(PARTS)]
        return pointwise_level(covariance, alpha, pattern_generator())

    def _without_data(self) -> Self:
        return self

    def remove_data(self) -> None:
        """Do nothing, since it holds no observations."""

    def __repr__(self) -> str:
        return f"<Decomposition: {self._facts['Dep. Variable']}, {self._facts['Gap']}>"


@dataclass
class _AtQuantile:
    whole: Decomposition
    q: float


@parts_of.register
def _quantiles_of(whole: Decomposition) -> dict[str, _AtQuantile]:
    return {f"q={q:g}": _AtQuantile(whole, q) for q in whole.q.tolist()}


@column_of.register
def _column_of(fit: _AtQuantile, alpha: float) -> Column:
    whole = fit.whole
    rows = whole.tidy(alpha).iloc[np.flatnonzero(np.repeat(whole.q == fit.q, len(PARTS)))]
    table = coefficient_table(
        list(PARTS),
        coef=rows["estimate"],
        ends=rows[["lower", "upper"]],
        pvalues=rows["pvalue"],
        errors=rows["std_error"],
    )
    method = f"Decomposition of {whole._facts['Gap']} (reference: {whole._facts['Reference']}); {whole._method}"
    caveats = [each.message for each in whole._caveats]
    return Column(
        table, method, whole._facts["Dep. Variable"], fit.q, whole.nobs, clusters=whole._n_clusters, caveats=caveats
    )


register(
    Decomposition,
    "decomposition",
    "q",
    "nobs",
    estimates="_estimates",
    covariance="_covariance",
    df="_df",
    facts="_facts",
    n_clusters="_n_clusters",
    caveats="_caveats",
)
