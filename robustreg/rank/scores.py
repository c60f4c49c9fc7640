"""Score functions, and their efficiency under stable distributions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from robustreg.data import checks
from robustreg.data.snapshots import Opaque, refuse_hidden_rows
from robustreg.report import plotting
from robustreg.stable.laws import fit_stable, stable_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A classical name, or a function of an array or of one number. A `Scores` is such a function.
ScoresLike: TypeAlias = Literal["wilcoxon", "vdw", "laplace", "cauchy"] | Callable[[Any], ArrayLike]

CLASSICAL: dict[str, Callable[[NDArray], NDArray]] = {
    "wilcoxon": lambda u: np.pi / np.sqrt(3) * (2 * u - 1),
    "vdw": special.ndtri,
    "laplace": lambda u: np.sqrt(2) * np.sign(u - 0.5),
    "cauchy": lambda u: np.sin(2 * np.pi * (u - 0.5)),
}

#: The least tail index for which the stable law is tabulated.
LEAST_ALPHA = 0.2
#: Scores whose range is this small, relative to their size, are constant.
CONSTANT = 1e-12
#: A plot divides (0, 1) into this many pieces.
PLOT_PIECES = 1000


class Scores:
    """A score function J on (0, 1), callable on an array.

    Parameters
    ----------
    name : str
        The name of classical scores, or a label for `function`.
    function : object, optional
        The user's own function, wrapped for saving.
    """

    def __init__(self, name: str, function: Opaque | None = None) -> None:
        self.name = name
        self._function = function

    def __call__(self, u: ArrayLike) -> NDArray:
        """Evaluate the scores.

        Parameters
        ----------
        u : float or array_like
            Points strictly between 0 and 1.

        Returns
        -------
        float or ndarray
            J(u), in the shape of `u`.
        """
        points = np.asarray(u, dtype=float)
        if not ((points > 0) & (points < 1)).all():
            raise ValueError("u must lie strictly between 0 and 1")

        values = np.asarray(self._evaluate(points), dtype=float)
        if values.shape != points.shape or not np.isfinite(values).all():
            raise ValueError(f"scores: {self.name} must give one finite number for each u in (0, 1)")
        return values[()]

    def _evaluate(self, u: NDArray) -> ArrayLike:
        if self._function is None:
            return CLASSICAL[self.name](u)
        try:
            return self._function.value(u.copy())
        except (TypeError, ValueError):  # written for one number at a time
            return np.vectorize(self._function.value, otypes=[float])(u)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the function.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        Figure
            The figure that holds the axes.
        """
        return plot_scores(self, ax)

    def _refuse_hidden_rows(self, n: int) -> None:
        if self._function is not None:
            refuse_hidden_rows(self._function, n)

    def __repr__(self) -> str:
        return self.name


class StableScores(Scores):
    r"""The scores that are efficient if the errors have a given stable distribution.

    Parameters
    ----------
    alpha : float
        The tail index, from 0.2 to 2.
    beta : float
        The skewness, from -1 to 1.

    Notes
    -----
    .. math:: J(u) = -f'(x) / f(x) \quad \text{at} \quad x = F^{-1}(u),

    for the distribution with the characteristic function

    .. math:: \exp\left(-|t|^\alpha \, (1 - i \beta \, \mathrm{sign}(t) \tan(\pi \alpha / 2))\right).

    References
    ----------
    Hallin, M., Swan, Y., Verdebout, T. and Veredas, D. (2013). One-step R-estimation in linear models
    with stable errors. Journal of Econometrics 172, 195-204.

    Examples
    --------
    >>> import robustreg as rr
    >>> rr.StableScores(1.4, 0)([0.25, 0.95]).round(4)
    array([-0.7125,  0.775 ])
    """

    def __init__(self, alpha: float, beta: float = 0.0) -> None:
        self.alpha = checks.number("alpha", alpha, low=LEAST_ALPHA, high=2, closed=True)
        self.beta = checks.number("beta", beta, low=-1, high=1, closed=True)
        super().__init__(f"stable({self.alpha:g}, {self.beta:g})")

    def _evaluate(self, u: NDArray) -> NDArray:
        if self.alpha == 2:  # the normal law with variance 2
            return special.ndtri(u) / np.sqrt(2)
        return stable_table(self.alpha, self.beta).score(u)


def as_scores(scores: object, also: tuple[str, ...] = ()) -> Scores:
    """Scores from their name, or from any function. `also` lists names that the caller has dealt with."""
    if isinstance(scores, Scores):
        return scores
    if isinstance(scores, str):
        return Scores(checks.option("scores", scores, (*CLASSICAL, *also)))
    if not callable(scores) or isinstance(scores, type):
        raise TypeError(f"scores must be a name, a StableScores(alpha, beta) or a function on (0, 1), not {scores!r}")

    name = f"user's {getattr(scores, '__name__', 'function')}"
    return Scores(name, Opaque(name, scores))


def as_scores_list(scores: ScoresLike | Sequence[ScoresLike]) -> list[Scores]:
    """From one score function or several."""
    if isinstance(scores, list | tuple):
        return [as_scores(each) for each in scores]
    return [as_scores(scores)]


def adaptive_scores(resid: NDArray, rank: int) -> StableScores:
    """The scores of the stable law that fits the residuals of a LAD fit with `rank` coefficients."""
    forced_zeros = np.flatnonzero(resid == 0)[1:rank]  # LAD interpolates these rows; keep one
    alpha, beta = fit_stable(np.delete(resid, forced_zeros))
    return StableScores(alpha, beta)


def score_table(scores: Scores, n: int) -> NDArray:
    """``J(R / (n + 1))`` for each rank R, less their mean."""
    table = scores(np.arange(1, n + 1) / (n + 1))
    if np.ptp(table) <= CONSTANT * np.abs(table).max():
        raise ValueError("scores must not be constant")
    return table - table.mean()


def plot_scores(scores: ScoresLike | Sequence[ScoresLike], ax: Axes | None = None) -> Figure:
    """Draw score functions.

    Parameters
    ----------
    scores : str, StableScores, callable or list
        One score function or several, as in `RankOneStep.fit`, but not ``"adaptive"``.
    ax : Axes, optional
        The axes to draw in; by default those of a new figure.

    Returns
    -------
    Figure
        The figure that holds the axes.
    """
    chosen = as_scores_list(scores)
    u = np.arange(1, PLOT_PIECES) / PLOT_PIECES

    figure, axes = plotting.figure_and_axes(ax)
    for each in chosen:
        axes.plot(u, each(u), label=plotting.plain(each))
    axes.axhline(0, color="grey", lw=0.5)
    axes.set(xlabel="u", ylabel="score J(u)", xlim=(0, 1))
    axes.legend()
    return figure


#: Integrals over u stop at this logit, which leaves out less than 1e-12 at each end.
LAST_LOGIT = 28
#: The panels in each unit of the logit, and the Gauss-Legendre nodes in each panel.
PANELS = 100
NODES = 4
#: The tail indices of a plot: from 0.5 to 2.
PLOTTED_ALPHAS = np.arange(10, 41) / 20


class Quadrature(NamedTuple):
    """The integral of f over (0, 1) is ``weights @ f(u)``."""

    u: NDArray
    weights: NDArray


def efficiency(scores: ScoresLike, alpha: float, beta: float = 0.0) -> float:
    r"""Find the asymptotic efficiency of a rank estimate relative to LAD, when the errors are stable.

    Parameters
    ----------
    scores : str, StableScores or callable
        As in `RankOneStep.fit`, but not ``"adaptive"``.
    alpha, beta : float
        The errors' tail index and skewness.

    Returns
    -------
    float
        LAD's asymptotic variance over that of the rank estimate.

    Notes
    -----
    LAD has the scores :math:`\mathrm{sign}(u - 1/2)`. So for centred scores J, and the errors' own
    scores :math:`J_g`, eq. 2.13 is

    .. math:: \frac{\left(\int J J_g \, du\right)^2}
              {\left(\int \mathrm{sign}(u - 1/2) \, J_g \, du\right)^2 \int J^2 \, du}.

    References
    ----------
    Hallin, M., Swan, Y., Verdebout, T. and Veredas, D. (2013). One-step R-estimation in linear models
    with stable errors. Journal of Econometrics 172, 195-204.

    Examples
    --------
    >>> import robustreg as rr
    >>> round(rr.efficiency("wilcoxon", 2), 3)
    1.5
    """
    chosen = as_scores(scores)
    efficient = StableScores(alpha, beta)
    u, weights = _quadrature([chosen, efficient])

    values = chosen(u)
    if np.ptp(values) == 0:
        raise ValueError("scores must not be constant")
    centred = values - weights @ values
    efficient_values = efficient(u)

    information = weights @ (centred * efficient_values)
    lad_information = weights @ (np.sign(u - 0.5) * efficient_values)
    variance = weights @ centred**2
    return float((information / lad_information) ** 2 / variance)


def _quadrature(integrands: list[Scores]) -> Quadrature:
    """Gauss-Legendre panels in logit(u): a fine grid, and the nodes that resolve a stable score's peak."""
    grids = [np.arange(-LAST_LOGIT * PANELS, LAST_LOGIT * PANELS + 1) / PANELS]
    for scores in integrands:
        if isinstance(scores, StableScores) and scores.alpha < 2:
            grids.append(stable_table(scores.alpha, scores.beta).nodes.clip(-LAST_LOGIT, LAST_LOGIT))
    edges = np.unique(np.concatenate(grids))
    widths = np.diff(edges)

    nodes, node_weights = np.polynomial.legendre.leggauss(NODES)  # on (-1, 1)
    logits = edges[:-1, None] + np.outer(widths, (nodes + 1) / 2)
    logit_weights = np.outer(widths, node_weights / 2)

    u = special.expit(logits).ravel()
    return Quadrature(u, weights=u * (1 - u) * logit_weights.ravel())


def plot_efficiency(scores: ScoresLike | Sequence[ScoresLike], beta: float = 0.0, ax: Axes | None = None) -> Figure:
    """Draw `efficiency` against the errors' tail index.

    Parameters
    ----------
    scores : str, StableScores, callable or list
        One score function or several, as in `efficiency`.
    beta : float
        The errors' skewness.
    ax : Axes, optional
        The axes to draw in; by default those of a new figure.

    Returns
    -------
    Figure
        The figure that holds the axes.
    """
    chosen = as_scores_list(scores)
    curves = []
    for each in chosen:
        curves.append([efficiency(each, alpha, beta) for alpha in PLOTTED_ALPHAS])

    figure, axes = plotting.figure_and_axes(ax)
    for each, curve in zip(chosen, curves):
        axes.plot(PLOTTED_ALPHAS, curve, label=plotting.plain(each))
    axes.axhline(1, color="grey", ls=":", lw=1)
    axes.set(xlabel=f"tail index of stable errors with skewness {beta:g}", ylabel="efficiency relative to LAD")
    axes.legend()
    return figure
