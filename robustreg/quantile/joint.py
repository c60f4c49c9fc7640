r"""Inference across quantiles.

The estimates at quantiles a and b have the covariance :math:`A_a J_{ab} A_b`, where J is that of
their scores and A the inverse of a loss's curvature. J needs no density: for independent rows

.. math:: J_{ab} = (\min(a, b) - a b) \sum_i w_i^2 x_i x_i'.

Each A is taken as the symmetric matrix for which :math:`A_a J_{aa} A_a` is that quantile's own
covariance. For a sandwich this gives back the usual joint one. For refits and the jackknife it is far
less noisy than their own joint spread, under which the test of equal slopes seldom rejects.

References
----------
Koenker, R. and Bassett, G. (1982). Robust tests for heteroscedasticity based on regression quantiles.
Econometrica 50, 43-61.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from robustreg.data.caveats import Caveat, caveat, held_back
from robustreg.inference.covariance import Reference, matrix_root, wald_statistic
from robustreg.inference.draws import Stream, generator
from robustreg.inference.interface import Entry, HypothesisTest, Memo
from robustreg.inference.solution import Linearised
from robustreg.inference.wald import BAND_BATCH_SIZE, simultaneous_critical_value
from robustreg.quantile.inference import LADInference
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.solvers.whitening import cluster_sums, weighted_gram

#: The most estimates, over all quantiles, whose joint covariance is formed: 200 MB.
MAX_JOINT = 5_000
#: A quantile's standard error is as noisy as this many times sqrt(n p q (1 - q)) degrees of freedom. That matters
#: at the strict level which a uniform band asks of each quantile. See benchmarks/process_size.py.
BAND_DF = 2.0
#: A band's critical value is simulated until about this many draws exceed it, in at most so many batches.
BAND_TAIL = 1000
MOST_BATCHES = 2000
#: Bartlett's weights have this many degrees of freedom for each stretch of their width.
BARTLETT_DF = 1.5
#: A root of the scores' covariance has no spread along a singular value this small, relative to the largest.
NO_SPREAD = 1e-7
#: The level of the test of a crossing. It takes the two fits to be independent, and so is conservative.
CROSSING_LEVEL = 0.05

JOINT: Entry[NDArray] = Entry("anova.joint covariance")


class Joint:
    """For the fits of one model at several quantiles, in rising order."""

    def __init__(
        self, problems: Problems, estimates: Sequence[LADEstimate], inferences: Sequence[LADInference], memo: Memo
    ) -> None:
        self._problems = problems
        self._estimates = estimates
        self._inferences = inferences
        self._memo = memo
        self._space = estimates[0].space

    @property
    def is_too_large(self) -> bool:
        """Whether the joint covariance is refused."""
        return len(self._estimates) * len(self._space.centre) > MAX_JOINT

    def require_room(self) -> None:
        """Refuse it, before any work is done."""
        if self.is_too_large:
            raise ValueError(f"a joint covariance is limited to {MAX_JOINT:,} estimates: fit fewer quantiles")

    def covariance(self, functions: NDArray) -> NDArray:
        """Of some linear functions at the first quantile, then at the second, and so on.

        It is NaN for a function that has no standard error.
        """
        whitened = self._space.whiten_functions(functions)
        count = len(self._estimates)
        by_quantile = self.whitened_covariance().reshape(count, self._space.rank, count, self._space.rank)
        covariance = np.einsum("ij,ajbk,lk->aibl", whitened, by_quantile, whitened, optimize=True)
        covariance = covariance.reshape(count * len(functions), -1)

        errors = np.concatenate([inference.standard_errors(functions) for inference in self._inferences])
        has_spread = np.where(np.isnan(errors), np.nan, errors > 0)
        return covariance * np.outer(has_spread, has_spread)

    def difference_errors(self, first: int, second: int) -> NDArray:
        """The standard error of each coefficient's difference between two quantiles, given by their places."""
        each = self._inferences[first].coefficients.each
        joint: Joint = self
        if self.is_too_large:
            places = sorted((first, second))
            pair = [self._estimates[place] for place in places], [self._inferences[place] for place in places]
            joint, first, second = Joint(self._problems, *pair, Memo()), 0, 1
        count = len(joint._estimates)
        blocks = np.einsum("aibi->abi", joint.covariance(each).reshape(count, len(each), count, len(each)))
        variances = blocks[first, first] + blocks[second, second] - 2 * blocks[first, second]
        return np.sqrt(np.where(variances > 0, variances, np.nan))

    def whitened_covariance(self) -> NDArray:
        """Of all the whitened coefficients."""
        self.require_room()
        return self._memo.get(JOINT, self._estimate_covariance)

    def test_equal(self, functions: NDArray, null: str) -> HypothesisTest:
        """Wald's test that each of some independent functions is the same at every quantile."""
        count = len(self._estimates)
        differences = np.kron(np.diff(np.eye(count), axis=0), np.eye(len(functions)))
        effect = differences @ np.concatenate([functions @ estimate.coef for estimate in self._estimates])
        covariance = self.covariance(functions)

        # Every quantile has the same units, and so the same degrees of freedom but for the thinness of its tail.
        whitened = self._space.whiten_functions(functions)
        central = int(np.argmin([abs(estimate.q - 0.5) for estimate in self._estimates]))
        reference = replace(self._inferences[central].covariance.law.of_all(whitened), count=len(effect))
        reference.df = min(reference.df, *map(_most_df, self._estimates))

        caveats = reference.caveats(null)
        statistic = np.nan
        if not caveats and not np.isnan(covariance).any():
            statistic = wald_statistic(effect, matrix_root(differences @ covariance @ differences.T))
        if np.isnan(statistic) and not caveats:
            reason = "some estimate has no standard error, or two quantiles have the same fit"
            caveats = [reference.too_little_information(null, reason)]
        self._memo.warn_once(caveats)
        method = f"Wald test across quantiles ({reference.name})"
        return HypothesisTest(statistic, reference.pvalue(statistic), len(effect), method, null)

    def uniform_intervals(self, functions: NDArray, alpha: float) -> list[NDArray]:
        """For each quantile, intervals such that each function's hold at all the quantiles together."""
        count = len(self._estimates)
        covariance = self.covariance(functions).reshape(count, len(functions), count, len(functions))
        seed = self._estimates[0].draws.seed
        levels = np.array(
            [
                pointwise_level(covariance[:, row, :, row], alpha, generator(seed, Stream.BANDS))
                for row in range(len(functions))
            ]
        )

        bands = []
        for estimate, inference in zip(self._estimates, self._inferences):
            own = inference.reference(functions)
            noise_df = BAND_DF * np.sqrt(estimate.nobs * self._space.rank * estimate.q * (1 - estimate.q))
            df = own.df if count == 1 else np.minimum(own.df, max(noise_df, 1))
            bands.append(inference.band(functions, levels, Reference(df, own.scale).critical_values(levels)))
        return bands

    def check_crossing(self, design: NDArray, predictions: NDArray) -> list[Caveat]:
        """A warning, if the worst crossing is beyond sampling error. `predictions` has a column for each quantile."""
        falls = np.nan_to_num(np.maximum.accumulate(predictions, axis=1) - predictions)
        lengths = np.linalg.norm(self._space.whiten_functions(np.nan_to_num(design)), axis=1)
        quantiles = np.array([estimate.q for estimate in self._estimates])

        # Standard errors are costly, so the candidate is chosen by what they would be with normal errors.
        normal_errors = np.sqrt(quantiles * (1 - quantiles)) * np.exp(special.ndtri(quantiles) ** 2 / 2)
        sizes = falls / np.outer(np.where(lengths > 0, lengths, np.inf), normal_errors)
        row, upper = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        lower = int(predictions[row, : upper + 1].argmax())

        with held_back():  # the summary has any warnings about these standard errors
            ends = [
                self._inferences[place].intervals(design[[row]], CROSSING_LEVEL).ends[0] for place in (lower, upper)
            ]
        if not falls[row, upper] > np.hypot(*np.ptp(ends, axis=1)) / 2:
            return []
        return [caveat("quantiles-cross", lower=quantiles[lower], upper=quantiles[upper], position=row)]

    def _estimate_covariance(self) -> NDArray:
        p = self._space.rank
        scores = self._score_covariance()
        blocks = [slice(first, first + p) for first in range(0, len(scores), p)]
        own = [inference.covariance for inference in self._inferences]

        maps = [_symmetric_map(scores[block, block], covariance.root) for block, covariance in zip(blocks, own)]
        inverse_curvature = linalg.block_diag(*maps)
        joint = inverse_curvature @ scores @ inverse_curvature.T
        for block, covariance in zip(blocks, own):
            joint[block, block] = covariance.matrix  # which adds any part that the scores cannot reach
        return joint

    def _score_covariance(self) -> NDArray:
        """J, under what the covariance assumes of the rows."""
        problems = self._problems
        z = problems.design.z
        choice = min((estimate.covariance for estimate in self._estimates), key=lambda choice: choice.n_cosines or 0)
        own = problems.joint_terms(self._estimates)
        if own is not None:
            return own
        if choice.takes_rows_as_independent and problems.has_bridge_scores():
            quantiles = np.array([estimate.q for estimate in self._estimates])
            bridge = np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles)
            return np.kron(bridge, weighted_gram(z, None if problems.weights is None else problems.weights**2))

        slopes = (problems.solution(estimate).row_slopes() for estimate in self._estimates)
        if len(choice.n_groups) == 1:
            (clusters,) = problems.sample.clusterings()
            sums = np.hstack([cluster_sums(z, clusters, weights) for weights in slopes])
            return sums.T @ sums
        scores = np.hstack([z * weights[:, None] for weights in slopes])
        stacked = Linearised(problems.units, lambda: scores)
        return choice.for_scores().estimator(problems.sample).covariance(stacked).matrix


def pointwise_level(covariance: NDArray, alpha: float, rng: np.random.Generator) -> float:
    """The alpha that each quantile needs on its own, under the normal law."""
    varies = np.diag(covariance) > 0
    if varies.sum() <= 1:
        return alpha
    root = matrix_root(covariance[np.ix_(varies, varies)])
    batches = int(np.clip(BAND_TAIL / alpha / BAND_BATCH_SIZE, 1, MOST_BATCHES))
    return float(2 * special.ndtr(-simultaneous_critical_value(root, alpha, rng, batches)))


def _most_df(estimate: LADEstimate) -> float:
    """The independent sums behind the scores' covariance. With many restrictions, a chi-squared law would need more."""
    choice = estimate.covariance
    if choice.n_groups:
        return min(choice.n_groups) - 1
    if choice.maxlags:
        return BARTLETT_DF * estimate.nobs / (choice.maxlags + 1)
    return choice.n_cosines or np.inf


def _symmetric_map(scores: NDArray, root: NDArray) -> NDArray:
    """The symmetric A with ``A @ scores @ A = root @ root.T``, from the rotation that best aligns the two roots."""
    score_root = matrix_root(scores)
    left, _, right = np.linalg.svd(root.T @ score_root, full_matrices=False)
    return root @ left @ right @ np.linalg.pinv(score_root, rcond=NO_SPREAD)
