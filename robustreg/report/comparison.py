"""Several fits side by side."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.report import plotting
from robustreg.report.comparison_layout import Show, Style, footnotes, key_note, layout, reference_notes
from robustreg.report.fits import STATISTICS, Column, column_of, interaction_parts, parts_of, statistics_of
from robustreg.report.latex import with_raised_stars
from robustreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

USUAL_STARS = (0.1, 0.05, 0.01)
MOST_DIGITS = 15
#: A figure's inches: across, for the fits' names and for a panel; down, for a panel's labels and for a fit.
NAMES_WIDTH = 1.5
PANEL_WIDTH = 2.8
LABELS_HEIGHT = 0.9
FIT_HEIGHT = 0.3
#: The characters in a line of a panel's title.
TITLE_WIDTH = 26
#: The room on each side of the finite ends, as a share of their span.
MARGIN = 0.15


class Comparison(Summary):
    """The table from `compare`: ``as_text()``, ``as_html()``, ``as_latex()``, `as_frame` and `plot`.

    Attributes
    ----------
    alpha : float
        The significance level; the confidence intervals have level ``1 - alpha``.
    """

    # For an object pickled by an earlier release.
    _labels: Mapping[str, str] = {}
    _rows: Mapping[str, str] = {}
    _key = ""
    _for_readers: Mapping[str, str] = {}

    def __init__(self, columns: dict[str, Column], alpha: float, style: Style) -> None:
        self.alpha = alpha
        self._fits = {name: column.table for name, column in columns.items()}
        self._frame = pd.concat({name: table.reindex(style.terms) for name, table in self._fits.items()}, axis=1)
        self._labels = dict(style.labels)
        self._rows = _shared_rows(list(columns.values()), style.terms, style.label)
        notes = reference_notes(columns, style.terms)

        columns = {
            name: _in_rows(_with_dummies(column, columns, style.terms), self._rows) for name, column in columns.items()
        }
        style = replace(style, terms=list(dict.fromkeys(self._rows.values())))
        notes = list(style.notes) + footnotes(columns, style, alpha) + notes

        below = "Standard Errors" if style.show == "se" else f"{100 * (1 - alpha):g}% Intervals"
        super().__init__(style.title or f"Estimates and {below}", facts={}, sections=[], notes=notes)
        self._tables = [layout(columns, style)]
        self._key = key_note(style, alpha)
        self._for_readers = {message: text for column in columns.values() for message, text in column.findings.items()}
        if style.title:
            self.notes.insert(len(style.notes), self._key)

    def as_frame(self) -> pd.DataFrame:
        """Tabulate the numbers behind the table, unrounded.

        Returns
        -------
        DataFrame
            A row for each coefficient shown, under its own name. The columns are by fit, and then ``coef``,
            ``lower``, ``upper``, ``pvalue``, ``certified`` and ``std_error``; they are NaN where a fit has no
            such coefficient. ``certified`` is True for an exact interval whose endpoints are proven, False for one
            found by numerical search, and NaN for an asymptotic one or another library's.
        """
        return self._frame.copy()

    def plot(self, names: str | Iterable[str] | None = None, fig: Figure | None = None) -> Figure:
        """Draw the estimates and intervals, each coefficient on its own scale.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to draw; by default, all that the table shows. Beyond 60, the figure and a
            warning say how many are left out.
        fig : Figure, optional
            The figure to draw in; by default a new one.

        Returns
        -------
        Figure
            A panel for each coefficient. An arrow marks an infinite endpoint.
        """
        terms = self._chosen_terms(names)
        drawn = terms[: plotting.MOST_PANELS]
        panel = (PANEL_WIDTH, LABELS_HEIGHT + FIT_HEIGHT * len(self._fits))
        fig, panels = plotting.panel_grid(len(drawn), fig, panel, margins=(NAMES_WIDTH, 0), sharey=True)
        for ax, term in zip(panels, drawn):
            self._draw_term(ax, term)

        if len(drawn) < len(terms):
            fig.suptitle(warn("too-many-panels", drawn=len(drawn), count=len(terms)).text)
        return fig

    def _latex_notes(self, escape: Callable[[str], str]) -> list[str]:
        """One paragraph, without the warnings' advice. It says what stands below the estimates, as a title does."""
        notes = self.notes if self._key in self.notes else [self._key, *self.notes]
        paragraph = " ".join(notes)
        for message, finding in self._for_readers.items():
            paragraph = paragraph.replace(f"{message}.", finding)
        return [r"\textit{Notes:} " + with_raised_stars(escape(paragraph))]

    def _chosen_terms(self, names: str | Iterable[str] | None) -> list[str]:
        known = list(self._frame.index)
        if names is None:
            return [term for term in known if self._rows.get(term, term) == term]

        own_names = {label: name for name, label in self._labels.items() if label not in known}
        terms = [own_names.get(name, name) for name in ([names] if isinstance(names, str) else names)]
        if not terms:
            raise ValueError("names must list one or more coefficients")
        for term in terms:
            if term not in known:
                raise checks.unknown_coefficient(term, known)
        return [self._rows.get(term, term) for term in terms]

    def _draw_term(self, ax: Axes, term: str) -> None:
        """One panel: a line for each fit, the first at the top."""
        row = self._frame.loc[[name for name in self._frame.index if self._rows.get(name, name) == term]]
        by_fit = [row[name][["coef", "lower", "upper"]].max() for name in self._fits]  # a fit has at most one of them
        values = np.array(by_fit, dtype=float)
        limits = _axis_limits(values)

        for level, (estimate, lower, upper) in enumerate(values):
            colour = f"C{level}"
            ax.plot(np.clip([lower, upper], *limits), [level, level], color=colour)
            ax.plot(estimate, level, "o", color=colour)
            for end, limit, arrow in zip((lower, upper), limits, "<>"):
                if np.isinf(end):
                    ax.plot(limit, level, arrow, color=colour, clip_on=False)

        ax.axvline(0, color="grey", lw=0.8, ls=":")
        ax.set(
            title=plotting.plain(textwrap.fill(self._labels.get(term, term), TITLE_WIDTH)),
            xlim=limits,
            ylim=(len(values) - 0.5, -0.5),
        )
        ax.set_yticks(range(len(values)), [plotting.plain(name) for name in self._fits])
        ax.locator_params(axis="x", nbins=4)


def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    alpha: float = 0.05,
    *,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    show: Show = "ci",
    stats: str | Sequence[str] = (),
    rows: Mapping[str, Sequence[object]] | None = None,
    headings: Sequence[str] | None = None,
    title: str | None = None,
    notes: str | Sequence[str] = (),
) -> Comparison:
    """Tabulate fitted models side by side, with their confidence intervals or standard errors.

    Parameters
    ----------
    results : dict or list
        Results of robustreg, statsmodels, linearmodels or pyfixest: by name, or to be numbered. One with
        several quantiles gets a column for each. Coefficients are matched by name, ``const`` with ``Intercept``
        and ``a:b`` with ``b:a``. A note says where a factor's reference level differs between the fits.
    alpha : float
        The significance level; the confidence intervals have level ``1 - alpha``.
    keep : str or list of str, optional
        The coefficients to show, in this order. Each entry is a name; or else a factor, such as
        ``"C(year)"``; or else a regular expression. It refers to the fits' own names, not to `labels`.
    drop : str or list of str, optional
        The coefficients to leave out, given in the same way.
    labels : dict, optional
        Other names for coefficients, responses and fixed effects. Coefficients with one label share a row.
        An interaction takes the labels of its parts.
    digits : int, optional
        The number of decimals. By default, each row has enough for three significant digits of its standard errors.
    stars : bool or list of float
        The significance levels, each of which adds one star. True means 0.1, 0.05 and 0.01.
    show : {"ci", "se"}
        What is shown below each estimate: its confidence interval, or its standard error.
    stats : str or list of str
        Rows to add, of ``"rsquared"``, ``"prsquared"``, ``"first_stage_f"`` and ``"censored"``, the unweighted share
        of the observations that are. R-squared counts any fixed effects. A fit that lacks one gets a dash.
    rows : dict, optional
        Your own rows: for each name, a value for every column. True and False are shown as yes and no.
    headings : list of str, optional
        One for each column, to stand above its name. Equal neighbours become one heading that spans them, and ``""``
        gives none. By default the name of a fit at several quantiles spans its columns.
    title : str, optional
        The table's title.
    notes : str or list of str
        Your own notes, which come before those on the methods.

    Returns
    -------
    Comparison
        A printable table, with rows for fixed effects and clusters, and each fit's method and warnings below.

    Examples
    --------
    >>> import robustreg as rr
    >>> import statsmodels.formula.api as smf
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fits = {"OLS": smf.ols("foodexp ~ income", data).fit()}
    >>> fits["LAD"] = rr.LADAnova.from_formula("foodexp ~ income", data).fit(rng=0)
    >>> rr.compare(fits).as_frame().xs("coef", axis=1, level=1).round(2)
                  OLS    LAD
    Intercept  147.48  81.48
    income       0.49   0.56
    """
    alpha = checks.probability("alpha", alpha)
    show = checks.option("show", show, get_args(Show))
    digits = None if digits is None else checks.integer("digits", digits, 0, MOST_DIGITS)
    levels = _star_levels(stars)
    if not isinstance(labels, Mapping | None):
        raise TypeError(f"labels must be a dict from names to their labels, not {type(labels).__name__}")

    fits = _by_name(results)
    columns = {name: _column(name, named.fit, alpha) for name, named in fits.items()}
    spellings = list(dict.fromkeys(term for column in columns.values() for term in column.table.index))
    first_spellings = _shared_rows(list(columns.values()), spellings, lambda name: ":".join(interaction_parts(name)))
    columns = {name: _in_rows(column, first_spellings) for name, column in columns.items()}
    labels = _as_the_fits_spell(labels or {}, list(columns.values()))

    every_term = list(dict.fromkeys(first_spellings.values()))
    dropped = [] if drop is None else _matching("drop", drop, every_term)
    kept = every_term if keep is None else _matching("keep", keep, every_term)
    terms = [term for term in kept if term not in dropped]
    if not terms:
        raise ValueError("keep and drop leave no coefficient to show")
    stats = [checks.option("stats", name, STATISTICS) for name in ([stats] if isinstance(stats, str) else stats)]
    notes = [notes] if isinstance(notes, str) else list(map(str, notes))
    style = Style(terms, labels, digits, levels, show, stats, _checked_rows(rows, len(columns)), title, notes)
    above = [named.whole for named in fits.values()]
    if headings is not None:
        (given,) = _checked_rows({"headings": headings}, len(columns)).values()
        above = ["" if each is None else str(each) for each in given]
    names = [named.own if heading else name for (name, named), heading in zip(fits.items(), above)]
    return Comparison(columns, alpha, replace(style, headings=above, names=names))


def _checked_rows(rows: Mapping[str, Sequence[object]] | None, count: int) -> dict[str, list[object]]:
    if not isinstance(rows, Mapping | None):
        raise TypeError(f"rows must be a dict from names to their values, not {type(rows).__name__}")
    for name, values in (rows or {}).items():
        if isinstance(values, str) or np.ndim(np.array(values, dtype=object)) != 1 or len(values) != count:
            raise ValueError(f"{name!r} must list one value for each of the {checks.counted(count, 'column')}")
    return {name: list(values) for name, values in (rows or {}).items()}


class Named(NamedTuple):
    """A single fit, with the two parts of its name."""

    whole: str  # the name of the result that holds it, if one does
    own: str
    fit: Any


def _by_name(results: Any) -> dict[str, Named]:
    """A single fit for each column."""
    if parts_of(results) is not None:
        results = [results]
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise TypeError("results must be a dict or a list of one or more fitted results")
    if not isinstance(results, Mapping):
        is_alone = len(results) == 1 and parts_of(results[0]) is not None
        results = {"" if is_alone else f"({number})": fit for number, fit in enumerate(results, start=1)}

    named = []
    for name, fit in results.items():
        parts = parts_of(fit)
        if parts is None:
            named.append((str(name), Named("", str(name), fit)))
        else:
            named += [(f"{name} {own}".strip(), Named(str(name), own, part)) for own, part in parts.items()]
    if len(dict(named)) < len(named):
        raise ValueError("the names of the results must differ as text")
    return dict(named)


def _column(name: str, fit: Any, alpha: float) -> Column:
    column = column_of(fit, alpha)
    if column is None:
        raise TypeError(f"{name!r} is not a fitted result with one vector of coefficients, but a {type(fit).__name__}")
    return replace(column, statistics=statistics_of(fit) | column.statistics)


def _plain_spelling(name: str) -> str:
    """A formula's ``I(x**2)`` is named ``I(x ** 2)``, and ``b:a`` is the same as ``a:b``."""
    return ":".join(interaction_parts(str(name).replace(" ", "")))


def _as_the_fits_spell(labels: Mapping[str, str], columns: list[Column]) -> dict[str, str]:
    """The labels, also under the names that differ from their keys only in spelling."""
    by_spelling = {_plain_spelling(name): label for name, label in labels.items()}
    names = [name for column in columns for name in (*column.table.index, column.response)]
    respelt = {name: by_spelling[_plain_spelling(name)] for name in names if _plain_spelling(name) in by_spelling}
    return respelt | dict(labels)


def _shared_rows(columns: list[Column], names: list[str], key: Callable[[str], str]) -> dict[str, str]:
    """For each name, the first of its row. Names with the same key share a row, unless one fit has both."""
    rows: dict[str, str] = {}
    alike: dict[str, list[str]] = {}
    for name in names:
        earlier = alike.setdefault(key(name), [])
        own_fits = [column.table.index for column in columns if name in column.table.index]
        taken = {rows[other] for other in earlier if any(other in index for index in own_fits)}
        rows[name] = next((rows[other] for other in earlier if rows[other] not in taken), name)
        earlier.append(name)
    return rows


def _with_dummies(column: Column, columns: dict[str, Column], shown: list[str]) -> Column:
    """A fit whose dummies count as fixed effects if the table hides them, or another fit absorbs them."""
    absorbed = {factor for each in columns.values() for factor in each.absorbed}
    dummies = column.dummies_beyond(shown) + [name for name in column.dummies_beyond([]) if name in absorbed]
    return replace(column, absorbed=list(dict.fromkeys(column.absorbed + dummies)))


def _in_rows(column: Column, rows: Mapping[str, str]) -> Column:
    """A fit with only these coefficients, each under the name of its row."""
    return replace(column, table=column.table[column.table.index.isin(list(rows))].rename(index=rows))


def _matching(argument: str, wanted: str | Sequence[str], terms: list[str]) -> list[str]:
    found: list[str] = []
    for entry in [wanted] if isinstance(wanted, str) else map(str, wanted):
        factors = (_plain_spelling(entry), _plain_spelling(f"C({entry})"))
        matches = [term for term in terms if term == entry]
        matches = matches or [term for term in terms if _plain_spelling(term) == _plain_spelling(entry)]
        matches = matches or [term for term in terms if _plain_spelling(re.sub(r"\[[^]]*\]", "", term)) in factors]
        try:
            matches = matches or [term for term in terms if re.search(entry, term)]
        except re.error:
            matches = []
        if not matches:
            raise ValueError(f"{argument}: {checks.unknown_coefficient(entry, terms)}")
        found += matches
    return list(dict.fromkeys(found))


def _star_levels(stars: bool | Sequence[float]) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_):
        return USUAL_STARS if stars else ()
    levels = {checks.probability("stars", level) for level in checks.finite_vector("stars", stars).tolist()}
    return tuple(sorted(levels, reverse=True))


def _axis_limits(values: NDArray) -> tuple[float, float]:
    """Limits that hold every finite value, and are apart even if there is only one."""
    finite = values[np.isfinite(values)]
    span = np.ptp(finite)
    if span == 0:
        span = abs(finite[0]) if finite[0] != 0 else 1
    margin = MARGIN * span
    return finite.min() - margin, finite.max() + margin
