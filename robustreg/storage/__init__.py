"""The saved format and its migrations."""

# Importing these registers their records. Each family registers its own, beside its model.
from robustreg.storage import records  # noqa: F401
