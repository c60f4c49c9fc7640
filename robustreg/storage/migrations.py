"""Bringing the state of an older file up to the current format, one format at a time.

Formats 3 and 5 only added keys. In format 4 a warning is a record, and no longer a string.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from robustreg.data.caveats import Caveat, caveat
from robustreg.storage import format1, schema
from robustreg.storage.encoding import map_records
from robustreg.storage.schema import TAG

#: For each tag, its new keys, with the values that say what was true of every earlier file.
ADDED_IN_3: dict[str, dict[str, object]] = {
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


def _to_format_3(state: object) -> Any:
    """The same state, with the new keys in each record."""
    return map_records(state, lambda record: ADDED_IN_3.get(record[TAG], {}) | record)


#: For each tag, its new keys, with the values that say what was true of every earlier file.
ADDED_IN_4: dict[str, dict[str, object]] = {
    "covariance choice": {"refits": False},
    "formula.sample": {"variables": {}, "variable_means": {}},
    "law.satterthwaite": {"df_factor": 1.0},
}
#: The keys that held lists of messages.
MESSAGES = ("caveats", "warned")
#: The only labels that a message of format 3 holds.
LABELS = re.compile(r"(?<=a single )(row|cluster) \(.*\)(?=, as a level)", re.DOTALL)
#: Two messages that a result makes anew on each use. It must know that it has given them.
SEARCHED = "The exact walk ran out of max_tiles"
EMPTY = re.compile(r"The subsamples disagree: at alpha = (\S+) they accept no common value of (.*), so the", re.DOTALL)


def _to_format_4(state: object) -> Any:
    """The same state, with each message as a record."""
    return map_records(state, _with_records)


def _with_records(state: dict[str, Any]) -> dict[str, Any]:
    records = {key: [_caveat(message) for message in state[key]] for key in MESSAGES if key in state}
    if "warned" in state:
        records["warned"] += [_record(found) for message in state["warned"] for found in _reworded(message)]
    return ADDED_IN_4.get(state[TAG], {}) | state | records


def _caveat(message: str) -> dict[str, object]:
    anonymous = LABELS.sub(r"\1", message)
    return {TAG: "caveat", "code": "", "text": message, "anonymous": None if anonymous == message else anonymous}


def _reworded(message: str) -> list[Caveat]:
    if message.startswith(SEARCHED):
        return [caveat("found-by-search")]
    if empty := EMPTY.match(message):
        return [caveat("empty-set", alpha=float(empty[1]), names=empty[2], cause=", because the subsamples disagree")]
    return []


def _record(found: Caveat) -> dict[str, object]:
    return {TAG: "caveat", "code": found.code, "text": found.text, "anonymous": None}


#: For each tag, its new keys, with the values that say what was true of every earlier file.
ADDED_IN_5: dict[str, dict[str, object]] = {
    "sample": {"limits": None, "event": None},
    "formula.sample": {"limits": None, "event": None},
    "anova.estimate": {"n_dithers": 1, "refits_with_dummies": False},
    "huber.estimate": {"inverts": False},
    "prediction": {"limits": None},
}


def _to_format_5(state: object) -> Any:
    """The same state, with the new keys in each record."""
    return map_records(state, lambda record: ADDED_IN_5.get(record[TAG], {}) | record)


#: Each step takes the plain state of its format to that of the next. It builds none of today's objects.
STEPS: dict[int, Callable[[Any], Any]] = {1: format1.upgraded, 2: _to_format_3, 3: _to_format_4, 4: _to_format_5}


def migrate(state: object, format_number: int) -> object:
    """The same state in the current format."""
    if format_number > schema.FORMAT:
        raise ValueError(
            f"this file has format {format_number}, from a newer robustreg; this one reads formats up to "
            f"{schema.FORMAT}: upgrade it"
        )
    for number in range(format_number, schema.FORMAT):
        state = STEPS[number](state)
    return state
