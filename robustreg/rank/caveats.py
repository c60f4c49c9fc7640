"""What can be wrong with a rank fit: an exact fit, ties, and a step that never ends."""

from __future__ import annotations

from typing import get_args

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.information import Information, heavy_ties
from robustreg.rank.problem import PapersCovType, RankFit
from robustreg.rank.sandwich import LinearisedRanks
from robustreg.solvers.lad import QuantileFit

#: A value that this share of the responses take, and at least this many, is a mass point.
#: See benchmarks/warnings_size.py.
MASS_SHARE = 0.15
FEWEST_TIED = 10
#: It must be this many times as common as any other: a grid alone is harmless. See benchmarks/warnings_size.py.
MASS_RATIO = 2
#: The chance, with one error law, that the screen for heteroskedasticity finds any slope suspect.
#: See benchmarks/validity_sections/ranks.py.
SCREEN_LEVEL = 0.07
#: Each slope has three screens: the spread may rise with its regressor, fall with it, or rise with its square.
SCREENS = 3
#: The paper's standard error is too small if the sandwich's is this much larger.
#: See benchmarks/validity_sections/ranks.py.
FAR_LARGER = 1.1
#: A column that varies by less than this, relatively, is constant: as the square of a balanced dummy is.
EVEN = 1e-6


def check_solution(
    solution: LinearisedRanks, information: Information, choice: CovarianceChoice, *, exact: bool
) -> list[Caveat]:
    """Each of this family's warnings that applies."""
    caveats = check_start(solution.start, information.sample.endog_name, exact=exact) + check_steps(solution.fit)
    if choice.name in get_args(PapersCovType) and not exact:
        caveats += information.check_few_rows(choice) + check_heteroskedasticity(solution, information, choice.name)
    return caveats


def check_start(start: QuantileFit, name: str, *, exact: bool) -> list[Caveat]:
    """A warning, if too many LAD residuals are zero. `name` is the response's."""
    problem = start.problem
    if exact:
        return [caveat("exact-fit", "quantile", count=int(np.sum(start.resid == 0)), n=problem.n, name=name)]

    tied = heavy_ties(start.resid, problem.p, problem.q)
    if tied:
        return [caveat("ties", "quantile", count=tied, n=problem.n, name=name, where="lie on the median regression")]

    # Ties away from the median leave few residuals zero, but put jumps in the ranks all the same.
    counts = np.sort(np.r_[0, np.unique(problem.y, return_counts=True)[1]])
    if counts[-1] >= max(MASS_SHARE * problem.n, FEWEST_TIED, MASS_RATIO * counts[-2]):
        return [caveat("ties", "quantile", count=int(counts.max()), n=problem.n, name=name, where="are equal")]
    return []


def check_steps(fit: RankFit) -> list[Caveat]:
    """A warning, if a step was not taken, or the steps did not converge."""
    if fit.unsettled:
        return [caveat("ranks-not-converged")]
    if fit.stalled:
        return [caveat("unsuitable-scores", fault="a step found no change of sign", effect="It was not taken")]
    return []


def check_heteroskedasticity(ranks: LinearisedRanks, information: Information, cov_type: str) -> list[Caveat]:
    """Of slopes whose standard error would be much larger without the assumption of one error law."""
    path = ranks.fit.path
    is_slope = np.any(np.abs(information.functions @ path.axes) > 0, axis=1)
    if information.coefficients.space.constant is not None:
        is_slope[information.coefficients.space.constant] = False
    if not is_slope.any():
        return []

    directions = information.functions[is_slope] @ path.axes
    suspect = _spread_scores(ranks, directions) > -special.ndtri(SCREEN_LEVEL / (SCREENS * len(directions)))
    if not suspect.any():
        return []

    information_number = ranks.sandwich.information
    papers = np.linalg.norm(path.instruments @ directions.T, axis=0) * path.score_sd / (information_number * path.n)
    sandwich = np.linalg.norm(ranks.influence() @ information.functions[is_slope].T, axis=0)
    too_small = suspect & (sandwich > FAR_LARGER * papers) & (papers > 0)
    if not too_small.any():
        return []

    ratio = np.max(sandwich[too_small] / papers[too_small])
    is_slope[is_slope] = too_small
    return [caveat("heteroskedastic", names=information.names(is_slope), ratio=ratio, cov_type=cov_type)]


def _spread_scores(ranks: LinearisedRanks, directions: NDArray) -> NDArray:
    """For each slope, the largest z of its screens.

    Each is a correlation with the ranks' distance from the middle, over its permutation standard deviation.
    """
    path = ranks.fit.path
    places = np.empty(path.n)
    places[np.argsort(ranks.fit.resid, kind="stable")] = np.linspace(-1, 1, path.n)
    extremity = places**2 - np.mean(places**2)

    def z(columns: NDArray) -> NDArray:
        spread = columns.std(axis=0)
        varies = spread > EVEN * np.abs(columns).mean(axis=0)
        products = extremity @ columns / np.linalg.norm(extremity)
        return np.divide(products, spread, out=np.zeros(len(spread)), where=varies)

    regressors = path.instruments @ directions.T  # each less its fit on the others
    return np.maximum(np.abs(z(regressors)), z(regressors**2))
