"""From a Dask frame to the shared fields of an estimate, and its sandwich covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from robustreg.base.model import RobustModel
from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat, note, report
from robustreg.data.sample import describe_dependence
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.density import gaussian_kernel
from robustreg.inference.information import most_extra_zeros
from robustreg.inference.interface import Memo
from robustreg.inference.wald import COVARIANCE
from robustreg.partitioned.solvers import QuantileSolution, median_scale, solve_huber, solve_quantile
from robustreg.partitioned.source import Partitions, Rows
from robustreg.solvers.whitening import ColumnSpace

#: The plain sandwich needs this many observations or clusters, effectively, for each coefficient; at a quantile, this
#: many observations on its thinner side. With fewer, a normal interval is over 5% shorter than Satterthwaite's.
FEWEST_UNITS = 25

#: From some rows and their residuals: each one's weighted score, that score's variance, and its curvature.
Terms = Callable[[Rows, NDArray], tuple[NDArray, NDArray, NDArray]]


@dataclass
class Fitted:
    """What a family needs to build its results."""

    shared: dict[str, Any]  # the fields of a `WaldEstimate`, but for the draws
    memo: Memo  # which holds the covariance
    sad: float
    scale: float
    unique: bool


def check_options(data: Partitions, cov_type: object, others: dict[str, bool]) -> None:
    """Refuse all but the plain sandwich. `others` says which options are in use that need all the data in memory."""
    name = "robust" if data.reader.groups is None else "cluster"
    used = [option for option, is_used in others.items() if is_used]
    if used or cov_type not in (None, name):
        raise ValueError(
            f"{used[0] if used else f'cov_type={cov_type!r}'} needs all the data in memory: with a Dask frame leave "
            f"it out, for one fit with the default covariance or cov_type={name!r}, or pass data.compute()"
        )


def fit_quantile(model: RobustModel, q: float, as_quantreg: bool) -> Fitted:
    """With Powell's sandwich, at quantreg's bandwidth or at that of the kernel covariance."""
    data = replace(model.data.partitions)  # each fit counts its own passes
    found = solve_quantile(data, q, as_quantreg)
    basis = found.reduced.vertex.basis
    basis = basis[basis < len(found.near.y)]
    duals = pd.Series(found.reduced.dual[basis], found.near.ids[basis])
    terms = partial(_quantile_terms, q, found.bandwidth, duals, as_quantreg)
    zeros = int(np.sum(found.reduced.resid == 0))
    caveats = []
    if zeros - found.space.rank > most_extra_zeros(found.n, found.space.rank, q):
        name = model.data.sample.endog_name
        caveats.append(caveat("ties", "by hand", count=zeros, n=found.n, name=name, where="lie on the fit"))
    shared, memo = _finish(model, data, found, found.coef, terms, min(q, 1 - q), caveats)
    if not as_quantreg:
        shared["covariance"] = replace(shared["covariance"], name="kernel sandwich")
    return Fitted(shared, memo, sad=2 * found.loss, scale=np.nan, unique=found.reduced.unique)


def fit_huber(model: RobustModel, k: float) -> Fitted:
    """At the scale of the median's residuals."""
    data = replace(model.data.partitions)
    median = solve_quantile(data, 0.5)
    scale = median_scale(data, median)
    if scale == 0:
        raise ValueError("half of the observations or more lie on the median fit, so the scale is zero: use quantiles")
    coef = solve_huber(data, median, k * scale)
    shared, memo = _finish(model, data, median, coef, partial(_huber_terms, k * scale), 1, [])
    return Fitted(shared, memo, sad=np.nan, scale=scale, unique=True)


def _quantile_terms(
    q: float, bandwidth: float, duals: pd.Series, as_quantreg: bool, rows: Rows, resid: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    scores = rows.weights * (q - (resid < 0))
    is_basis = np.isin(rows.ids, duals.index)
    scores[is_basis] = duals[rows.ids[is_basis]]
    squares = rows.weights**2
    if as_quantreg:
        return scores, q * (1 - q) * squares, gaussian_kernel(resid * rows.weights, bandwidth) * squares
    return scores, q * (1 - q) * squares, gaussian_kernel(resid, bandwidth) * rows.weights * ~is_basis


def _huber_terms(cutoff: float, rows: Rows, resid: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    scores = rows.weights * resid.clip(-cutoff, cutoff)
    return scores, scores**2, rows.weights * (np.abs(resid) <= cutoff)


def _sums(coef: NDArray, space: ColumnSpace, functions: NDArray, terms: Terms, rows: Rows) -> tuple[Any, ...]:
    """Three Gram matrices, two moments of the rows' shares of each function, and the clusters' sums."""
    scores, variances, curvature = terms(rows, rows.y - rows.x @ coef)
    z = space.whiten_rows(rows.x)
    shares = (z @ functions.T * rows.weights[:, None]) ** 2
    moments = np.array([shares.sum(axis=0), np.einsum("ij,ij->j", shares, shares)])
    by_cluster = pd.DataFrame()
    if rows.groups is not None:
        by_cluster = pd.DataFrame(np.hstack([z * scores[:, None], shares])).groupby(rows.groups, sort=False).sum()
    return z.T @ z, z.T @ (z * curvature[:, None]), z.T @ (z * variances[:, None]), moments, by_cluster


def _finish(
    model: RobustModel,
    data: Partitions,
    found: QuantileSolution,
    coef: NDArray,
    terms: Terms,
    informing_share: float,
    caveats: list[Caveat],
) -> tuple[dict[str, Any], Memo]:
    """One more pass, for the sandwich and its warnings."""
    sample, space = model.data.sample, found.space
    each = np.eye(len(coef))
    functions = space.whiten_functions(each) * space.estimable(each)[:, None]
    z = space.whiten_rows(data.drawn.x)
    gram = z.T @ (z * (data.drawn.weights * data.given_weights)[:, None])
    directions = functions @ np.linalg.pinv(gram, hermitian=True)
    gram, curvature, variance, moments, by_cluster = data.total(partial(_sums, coef, space, directions, terms))

    is_few = informing_share * moments[0] ** 2 < FEWEST_UNITS * moments[1]
    choice, source = CovarianceChoice("robust"), "the heteroskedasticity-robust sandwich"
    if data.reader.groups is not None:
        if len(by_cluster) == 1:
            raise ValueError("groups has only one cluster; inference needs many")
        sums, shares = np.hsplit(by_cluster.to_numpy(), [space.rank])
        variance = sums.T @ sums
        is_few |= moments[0] ** 2 < FEWEST_UNITS * np.sum(shares**2, axis=0)
        choice, source = CovarianceChoice("cluster", (len(sums),)), "the cluster-robust sandwich"
    # The results' coordinates whiten all the rows, and not the sample.
    root = np.linalg.cholesky(gram / found.n)
    space = replace(space, transform=linalg.solve_triangular(root, space.transform.T, lower=True).T)
    bread = root.T @ np.linalg.pinv(curvature, hermitian=True)
    memo = Memo()
    memo.get(COVARIANCE, lambda: Covariance(matrix_root(bread @ variance @ bread.T), source=source))

    if is_few.any():
        caveats.append(caveat("few-for-partitions", names=[name for name, few in zip(sample.names, is_few) if few]))
    if space.rank < len(coef):
        dependence = describe_dependence(space, sample.names)
        caveats.append(caveat("collinear", rank=space.rank, columns=len(coef), dependence=dependence))
    partitions = checks.counted(data.frame.npartitions, "partition")
    caveats.append(
        note(f"The fit is exact, from {data.n_passes} passes over {partitions}. Residuals were not examined.")
    )
    shared = {"coef": coef, "space": space, "nobs": found.n, "covariance": choice, "caveats": report(caveats)}
    return shared | {"k_constant": int(found.reduced.problem.design.spans_constant)}, memo
