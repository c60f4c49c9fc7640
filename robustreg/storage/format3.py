"""From format 3 to format 4, in which a warning is a record and no longer a string."""

from __future__ import annotations

import re
from typing import Any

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


def upgraded(state: object) -> Any:
    """Upgrade the parts of an object, and then the object."""
    state = map_items(state, upgraded)
    if not (isinstance(state, dict) and TAG in state):
        return state
    records = {key: [_caveat(message) for message in state[key]] for key in MESSAGES if key in state}
    return ADDED.get(state[TAG], {}) | state | records


def _caveat(message: str) -> dict[str, object]:
    anonymous = LABELS.sub(r"\1", message)
    return {TAG: "caveat", "code": "", "text": message, "anonymous": None if anonymous == message else anonymous}
