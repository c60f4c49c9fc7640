r"""The covariance of random-weight refits from few draws.

A refit's move d is nearly linear in its score g, whose covariance J is known. Regress the D moves on
their scores, with slopes B and residual covariance E. Then

.. math:: V = B J B' + \bigl(1 - \operatorname{tr}(J \, S^{-1})\bigr) E,

where S is the scores' centred sum of products, and the trace removes the noise in B. This estimates
the same covariance as the plain spread does, but only what the scores leave unexplained is noisy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.draws import Draws, Work

#: Draws are made until the relative Monte Carlo error of the standard errors is under this. It is a little
#: less than the 2% that is promised, since that error is itself estimated.
MONTE_CARLO_ERROR = 0.0182
#: It is their root mean square, but the worst must be within this factor of it.
WORST_FACTOR = 1.3
#: The first draws: this many, and more for each score. With fewer, that error could not itself be judged.
LEAST_DRAWS = 20
LEAST_DRAWS_PER_SCORE = 2
#: A round takes this share of the draws that seem to be needed, lest a noisy first guess waste some.
CAUTION = 0.9
#: A direction of the scores has no variance below this share of the largest.
NO_VARIANCE = 1e-10


@dataclass
class Spread:
    """An estimate of the refits' covariance."""

    covariance: NDArray
    n_draws: int
    error: float  # the relative Monte Carlo error of the standard errors; infinite if one is zero


def has_room(n_scores: int, most_draws: int) -> bool:
    """Whether so many scores can be used within this many draws."""
    return 4 * _least_draws(n_scores) <= most_draws


def enough_refits(
    work: Work[tuple[NDArray, NDArray]], score_covariance: NDArray, functions: NDArray, draws: Draws, block: int
) -> Spread:
    """Refit until the standard errors of `functions` are precise, or all the `draws` are made.

    `work` gives the moves and the scores of a block of draws. The count depends on those alone, never on a clock.
    """
    variances, axes = np.linalg.eigh(score_covariance)
    varies = variances > NO_VARIANCE * variances[-1]
    standardise = axes[:, varies] / np.sqrt(variances[varies])

    blocks: list[tuple[NDArray, NDArray]] = []
    wanted = _least_draws(len(score_covariance))
    while True:
        count = min(-(-wanted // block) * block, draws.n_draws)
        blocks += replace(draws, n_draws=count).map(work, block, "bootstrap", first_block=len(blocks))
        moves, scores = (np.vstack(part) for part in zip(*blocks))
        spread = controlled_spread(moves, scores @ standardise, functions)
        if spread.error < MONTE_CARLO_ERROR or count == draws.n_draws:
            return spread

        spent = standardise.shape[1] + 1
        needed = spent + CAUTION * (count - spent) * (spread.error / MONTE_CARLO_ERROR) ** 2
        wanted = int(np.clip(needed, count + 1 + count // 20, 6 * count))


def controlled_spread(moves: NDArray, scores: NDArray, functions: NDArray) -> Spread:
    """V, for scores whose covariance is the identity."""
    count, n_scores = scores.shape
    moves = moves - moves.mean(axis=0)
    scores = scores - scores.mean(axis=0)
    inverse = np.linalg.inv(scores.T @ scores)
    slopes = inverse @ (scores.T @ moves)
    linear = scores @ slopes
    left = moves - linear

    df = count - n_scores - 1
    covariance = slopes.T @ slopes + max(1 - np.trace(inverse), 0) * (left.T @ left) / df

    # A draw adds to the error of a variance what its square has beyond its linear part's.
    variances = np.einsum("ij,ij->i", functions @ covariance, functions)
    if not (variances > 0).all():
        return Spread(covariance, count, np.inf)
    unexplained = left @ functions.T * np.sqrt(count / df)
    excess = unexplained * (2 * linear @ functions.T + unexplained)
    errors = excess.std(axis=0) / np.sqrt(df) / (2 * variances)
    return Spread(covariance, count, float(max(np.sqrt(np.mean(errors**2)), errors.max() / WORST_FACTOR)))


def _least_draws(n_scores: int) -> int:
    return LEAST_DRAWS + LEAST_DRAWS_PER_SCORE * n_scores
