"""The figures that may differ from 0.2. This table is the only way to change one: never record them again."""

from released.changed import matches

#: A figure's name, in which * stands for any text, and the key of the row of docs/upgrading.md that explains it.
CHANGED: dict[str, str] = {}


def allow(key, scenarios, figures):
    CHANGED.update({f"{scenario}/{figure}": key for scenario in scenarios for figure in figures})


def is_changed(name):
    return any(matches(name, pattern) for pattern in CHANGED)
