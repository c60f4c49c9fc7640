"""Each subsample's own fit, for the user."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
from numpy.typing import NDArray

from robustreg.data.sample import Sample
from robustreg.split.estimate import CovType
from robustreg.split.pieces import Piece

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResultsWrapper


@dataclass
class Estimates:
    """A subsample that has no statsmodels fit: a published study, or a sign fit.

    Parameters
    ----------
    params : Series
        Its estimates.
    bse : Series, optional
        A study's standard errors.
    df_resid : float, optional
        A study's residual degrees of freedom; infinite if its estimates are taken as normal.
    nobs : int, optional
        The number of observations in a sign fit.
    """

    params: pd.Series
    bse: pd.Series | None = None
    df_resid: float | None = None
    nobs: int | None = None


OwnFit: TypeAlias = "Estimates | RegressionResultsWrapper"


class Subsamples(list[OwnFit]):
    """A list of fits that can be indexed by a subsample's name too.

    Parameters
    ----------
    fits : iterable
        Each subsample's fit.
    names : iterable of str
        Their names, kept as a list in the attribute ``names``.
    """

    def __init__(self, fits: Iterable[OwnFit] = (), names: Iterable[str] = ()) -> None:
        super().__init__(fits)
        self.names = list(names)

    def __getitem__(self, key: Any) -> Any:  # a name, or whatever a list takes
        if isinstance(key, int) and key >= len(self) and str(key) in self.names:
            key = str(key)  # a label such as a year
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self.names:
            raise KeyError(f"no subsample is named {key!r}; the names are {', '.join(self.names)}")
        return super().__getitem__(self.names.index(key))


def labelled_estimates(piece: Piece, labels: Sequence[Hashable]) -> pd.Series:
    """A piece's coefficients, given the labels of all the model's."""
    return pd.Series(piece.coef, [labels[column] for column in piece.columns])


def ols_fit(
    sample: Sample, rows: NDArray, design: NDArray, labels: Sequence[Hashable], cov_type: CovType
) -> RegressionResultsWrapper:
    """The statsmodels fit of the response at some rows, labelled if the data were."""
    from statsmodels.regression.linear_model import OLS

    theirs = "HC3" if cov_type == "robust" else "nonrobust"
    y = sample.endog[rows]
    if sample.index is None:
        return OLS(y, design).fit(cov_type=theirs, use_t=True)
    index = sample.index[rows]
    model = OLS(pd.Series(y, index, name=sample.endog_name), pd.DataFrame(design, index, labels))
    return model.fit(cov_type=theirs, use_t=True)
