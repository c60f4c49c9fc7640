"""From format 2 to format 3, which only adds keys."""

from __future__ import annotations

from typing import Any

from robustreg.storage.encoding import map_records
from robustreg.storage.schema import TAG

#: For each tag, its new keys, with the values that say what was true of every earlier file.
ADDED: dict[str, dict[str, object]] = {
    "anova.estimate": {"draws_as_needed": False, "effects": None},
    "huber.estimate": {"effects": None},
    "indirect.estimate": {"effects": None},
    "rank.estimate": {"effects": None},
    "sign.estimate": {"effects": None},
    "split.estimate": {"effects": None},
    "hypothesis test": {"least_pvalue": 0.0},
    "sample": {"absorbed": None},
    "formula.sample": {"absorbed": None},
    "covariance": {"n_draws": 0},
}


def upgraded(state: object) -> Any:
    """The same state, with the new keys in each record."""
    return map_records(state, lambda record: ADDED.get(record[TAG], {}) | record)
