"""The levels of a categorical factor, and each row's place among them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.formula.expression import Marked


def observed_levels(name: str, value: Marked) -> list[Any]:
    """The levels that occur: in the stated order if there is one, else sorted."""
    seen = value.data.drop_duplicates().tolist()
    if len(seen) > checks.MAX_LEVELS:
        raise ValueError(
            f"{name} has {len(seen):,} levels; the limit is {checks.MAX_LEVELS:,}. "
            "LADAnova and TwoStageHuber take any number as absorb="
        )

    if value.levels is None and len(seen) == 1 and isinstance(seen[0], bool):
        return [False, True]  # so that the absent one gets a column, and is named as dependent
    if value.levels is not None:
        stated = list(value.levels)
    elif isinstance(value.data.dtype, pd.CategoricalDtype):
        stated = value.data.cat.categories.tolist()
    else:
        return _sorted_levels(seen)

    present = set(seen)
    return [_python_scalar(level) for level in stated if level in present]


def refuse_shifted_contrast(name: str, value: Any, everywhere: pd.Series) -> None:
    """Refuse a contrast that means something else without the levels that have no rows.

    `everywhere` is the factor on all rows, also those left out.
    """
    used = observed_levels(name, value)
    is_stated = value.levels is not None or isinstance(value.data.dtype, pd.CategoricalDtype)
    if is_stated:
        declared = list(value.data.cat.categories if value.levels is None else value.levels)
    else:
        declared = _sorted_levels(everywhere.drop_duplicates().tolist())
    empty = [level for level in declared if level not in used]
    if not empty:
        return

    contrast = value.contrast() if isinstance(value.contrast, type) else value.contrast
    if isinstance(contrast, patsy.Treatment | patsy.Sum):
        chosen = contrast.reference if isinstance(contrast, patsy.Treatment) else contrast.omit
        shifted = chosen is not None and _picked(declared, chosen) != _picked(used, chosen)
    else:
        first = declared.index(used[0])
        shifted = value.levels is not None or declared[first : first + len(used)] != used
    if shifted:
        raise ValueError(
            f"{name} has no rows of the level {checks.listing([repr(level) for level in empty])}, without which its "
            "contrast would have another spacing or reference: state the levels that are used, with levels=[...]"
        )


def _picked(levels: list[Any], chosen: Any) -> Any:
    """The level that patsy takes a reference to mean: itself, or else the one in that place."""
    if chosen in levels or not isinstance(chosen, int):
        return chosen if chosen in levels else None
    return levels[chosen] if -len(levels) <= chosen < len(levels) else None


def level_codes(name: str, data: pd.Series, levels: list[Any]) -> NDArray:
    """The place of each value among the levels; 0 where it is missing."""
    codes, distinct = pd.factorize(data)
    seen = distinct.tolist()
    place_of = {level: place for place, level in enumerate(levels)}

    unknown = [repr(level) for level in seen if level not in place_of]
    if unknown:
        known = [repr(level) for level in levels]
        raise ValueError(
            f"{name} has the unknown level {checks.listing(unknown)}; its levels are {checks.listing(known)}"
        )

    places = [place_of[level] for level in seen]
    places.append(0)  # pandas codes a missing value as -1, which picks the last
    return np.array(places, dtype=np.intp)[codes]


def _sorted_levels(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:  # a mixture, such as of text and numbers
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def _python_scalar(level: object) -> object:
    """A NumPy scalar as Python's, whose type does not show in the name of a column."""
    return level.item() if hasattr(level, "item") else level
