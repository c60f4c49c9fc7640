"""From format 3 to format 4, in which a warning is a record and no longer a string."""

from __future__ import annotations

import re
from typing import Any

from robustreg.data.caveats import Caveat, caveat
from robustreg.storage.encoding import map_items
from robustreg.storage.schema import TAG

#: For each tag, its new keys, with the values that say what was true of every earlier file.
ADDED: dict[str, dict[str, object]] = {
    "covariance choice": {"refits": False},
}
#: The keys that held lists of messages.
MESSAGES = ("caveats", "warned")
#: The only labels that a message of format 3 holds.
LABELS = re.compile(r"(?<=a single )(row|cluster) \(.*\)(?=, as a level)", re.DOTALL)
#: Two messages that a result makes anew on each use. It must know that it has given them.
SEARCHED = "The exact walk ran out of max_tiles"
EMPTY = re.compile(r"The subsamples disagree: at alpha = (\S+) they accept no common value of (.*), so the", re.DOTALL)


def upgraded(state: object) -> Any:
    """Upgrade the parts of an object, and then the object."""
    state = map_items(state, upgraded)
    if not (isinstance(state, dict) and TAG in state):
        return state
    records = {key: [_caveat(message) for message in state[key]] for key in MESSAGES if key in state}
    if "warned" in state:
        records["warned"] += [_record(found) for message in state["warned"] for found in _reworded(message)]
    return ADDED.get(state[TAG], {}) | state | records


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
