"""Published studies as subsamples, and reading their figures."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.data.types import Columns
from robustreg.inference.interface import Lazy
from robustreg.split.estimate import BaseTest, Engine, FitOptions, SplitEstimate
from robustreg.split.pieces import MANY, LinearPiece
from robustreg.split.pooled import PooledLinear
from robustreg.split.regressors import NoRegressors
from robustreg.split.splittings.interface import Splitting, numbered
from robustreg.split.subsamples import Estimates, OwnFit, labelled_estimates

#: Studies that disagree at this level are warned about. The test is so conservative that under 4% of good sets do.
#: See benchmarks/warnings_size.py.
DISAGREEMENT_LEVEL = 0.15


@dataclass(frozen=True, eq=False)
class Studies(Splitting):
    """Each study gives estimates and standard errors. The model's sample has only the coefficients' labels."""

    pieces: dict[str, LinearPiece]
    keyword = "studies"
    takes_signs = False
    has_residuals = False
    omitted_facts = ("No. Observations", "Rows dropped (missing)", "Df Model", "Df Residuals")

    def names(self, sample: Sample) -> list[str]:
        return list(self.pieces)

    def engine(self, sample: Sample, options: FitOptions) -> PooledLinear:
        return PooledLinear(list(self.pieces.values()), options.combination, len(sample.labels))

    def check_assumptions(self, sample: Sample, engine: Engine, options: FitOptions) -> list[Caveat]:
        """Their intervals for a coefficient fail to meet exactly when ``test_equal`` rejects."""
        sets = [engine.interval_set(function, DISAGREEMENT_LEVEL) for function in np.eye(engine.count)]
        differing = [name for name, found in zip(sample.names, sets) if not found]
        if not differing:
            return []
        return [caveat("heterogeneous-studies", names=differing, level=DISAGREEMENT_LEVEL)]

    def own_fits(self, sample: Sample, estimate: SplitEstimate, engine: Lazy[Engine]) -> list[OwnFit]:
        fits = []
        for piece in self.pieces.values():
            params = labelled_estimates(piece, sample.labels)
            bse = pd.Series(np.diag(piece.root), params.index)
            fits.append(Estimates(params, bse, df_resid=piece.df if piece.df < MANY else np.inf))
        return fits

    def regressors(self, sample: Sample) -> NoRegressors:
        return NoRegressors(sample)

    def exactness(self, base_test: BaseTest) -> str:
        return "as exact as the studies' own t tests"

    def assumptions(self, base_test: BaseTest) -> str:
        return (
            "that each study's t test is valid, and that all estimate one and the same value. If their true values "
            "differ, even by too little to be detected, the intervals are too short for their mean"
        )


def read_studies(params: Columns, bse: Columns, df: Columns | float | None) -> Studies:
    """From the user's tables, which have a row for each study."""
    estimates, errors = _checked_tables(params, _aligned_errors(params, bse))
    index = params.index if isinstance(params, pd.Series | pd.DataFrame) else None
    degrees = _degrees_of_freedom(df, len(estimates), index)
    names = [str(name) for name in index] if index is not None and index.is_unique else numbered(len(estimates))

    pieces = {}
    for study, name in enumerate(names):
        reported = np.flatnonzero(~np.isnan(estimates[study]))
        pieces[name] = LinearPiece(
            columns=reported,
            coef=estimates[study, reported],
            root=np.diag(errors[study, reported]),
            df=float(degrees[study]),
            joint=False,
        )
    return Studies(pieces)


def coefficient_labels(params: Columns) -> list[Hashable]:
    """The labels of the columns of a table that `read_studies` has accepted."""
    if isinstance(params, pd.DataFrame):
        return [str(label) for label in params.columns]
    if isinstance(params, pd.Series):
        return [str(params.name) if params.name else "x1"]
    shape = np.shape(params)
    count = shape[1] if len(shape) == 2 else 1
    return [f"x{number}" for number in range(1, count + 1)]


def _aligned_errors(params: Columns, bse: Columns) -> Columns:
    """`bse` in the order of `params`, if both have labels."""
    if not isinstance(params, pd.Series | pd.DataFrame) or not isinstance(bse, type(params)):
        return bse
    differing = [(ours, theirs) for ours, theirs in zip(params.axes, bse.axes) if not ours.equals(theirs)]
    if not differing:
        return bse
    if not all(ours.is_unique and set(ours) == set(theirs) for ours, theirs in differing):
        raise ValueError("params and bse must have the same labels")
    return bse.reindex_like(params)


def _checked_tables(params: Columns, bse: Columns) -> tuple[NDArray, NDArray]:
    """The estimates and the standard errors, by study and coefficient."""
    estimates = columns.as_floats(params, "params")
    errors = columns.as_floats(bse, "bse")
    if estimates.shape != errors.shape or estimates.ndim not in (1, 2) or not estimates.size:
        raise ValueError(
            f"params and bse must have one shape, a row per study, not {estimates.shape} and {errors.shape}"
        )
    estimates = estimates.reshape(len(estimates), -1)
    errors = errors.reshape(estimates.shape)

    reported = ~np.isnan(estimates)
    none_empty = reported.any(axis=0).all() and reported.any(axis=1).all()
    if not (none_empty and np.isfinite(estimates[reported]).all()):
        raise ValueError("params must be finite, with at least one estimate for each study and each coefficient")
    if not (np.isfinite(errors[reported]) & (errors[reported] > 0)).all():
        raise ValueError("bse must be positive and finite wherever there is an estimate")
    return estimates, errors


def _degrees_of_freedom(df: Columns | float | None, count: int, index: pd.Index | None) -> NDArray:
    if df is None:
        df = np.inf
    by_study = np.full(count, df) if np.ndim(df) == 0 else columns.aligned(df, "df", count, index)
    degrees = np.minimum(columns.as_floats(by_study, "df"), MANY)
    if not (degrees > 0).all():
        raise ValueError("df must be positive")
    return degrees
