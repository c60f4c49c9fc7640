"""Score functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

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
    r"""The scores that are efficient if the errors have a given stable law.

    Parameters
    ----------
    alpha : float
        The tail index, from 0.2 to 2.
    beta : float
        The skewness, from -1 to 1.

    Notes
    -----
    .. math:: J(u) = -f'(x) / f(x) \quad \text{at} \quad x = F^{-1}(u),

    for the law with the characteristic function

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
