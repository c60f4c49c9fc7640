"""A sample's whitened design, and dependent columns in words."""

from __future__ import annotations

from robustreg.data import checks
from robustreg.data.sample import Absorbed, Sample
from robustreg.solvers.whitening import ColumnSpace, Whitened
from robustreg.solvers.within import whiten_within

#: A message describes this many dependent columns, and counts the rest.
DEPENDENCIES_SHOWN = 4


def whitened_design(sample: Sample, *, full_rank: bool = True) -> Whitened:
    """The whitened design of the rows that have a positive weight, less its fit by any absorbed effects."""
    design = whiten_within(sample.used(sample.exog), sample.factors(), sample.used(sample.weights))
    has_only_zeros = design.space.rank == 0 and sample.exog.shape[1] > 0
    if has_only_zeros and sample.absorbed is not None:
        raise ValueError(
            f"no regressor is left to fit: {describe_dependence(design.space, sample.names, sample.absorbed)}"
        )
    if has_only_zeros:
        raise ValueError("every column of the design is zero")
    if full_rank:
        require_full_rank(design.space, sample.names, "the design", sample.absorbed)
    if design.factors is not None and design.rank >= len(design.z):
        raise ValueError(f"the effects and regressors fit all {len(design.z):,} rows exactly: absorb fewer factors")
    return design


def require_full_rank(space: ColumnSpace, names: list[str], what: str, absorbed: Absorbed | None = None) -> None:
    """Refuse dependent columns, by name."""
    if space.rank < len(names):
        dependence = describe_dependence(space, names, absorbed)
        cure = "Drop one of them" if absorbed is None else "Leave out such terms: write a:b, and not a * b, if need be"
        raise ValueError(f"{what} has linearly dependent columns: {dependence}. {cure}")


def describe_dependence(space: ColumnSpace, names: list[str], absorbed: Absorbed | None = None) -> str:
    """Which columns are combinations of which."""
    parts = []
    for column, others in space.dependencies():
        if others:
            sources = checks.listing([names[other] for other in others])
            parts.append(f"{names[column]} is a combination of {sources}" + " and the effects" * (absorbed is not None))
        elif absorbed is not None:
            parts.append(f"{names[column]} {_explained_by(absorbed.names)}")
        else:
            parts.append(f"{names[column]} is all zero")

    shown = parts[:DEPENDENCIES_SHOWN]
    if len(parts) > len(shown):
        shown.append(f"and {len(parts) - len(shown)} more")
    return "; ".join(shown)


def _explained_by(factors: list[str]) -> str:
    if len(factors) == 1:
        return f"is constant within each {factors[0]}, whose effects absorb it"
    return f"is constant within each {' or '.join(factors)}, or is a sum of such parts, so the effects absorb it"
