"""Shows absorbed effects, and each fit's own intervals, in the tables of the maketables package.

It reads anything that has ``params`` as a result of statsmodels, before it looks for a plug-in. So a reader of ours is
put ahead of that one when maketables is imported, which this package never does itself.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from robustreg.base.results import RobustResults

READERS = "maketables.extractors"


def install() -> None:
    """Add the reader now, or as soon as there is a list to add it to."""
    if READERS in sys.modules:
        _add_reader(sys.modules[READERS])
    else:
        sys.meta_path.insert(0, _OnImport())


class _OnImport:
    """A finder that changes the import of that one module, and only by what follows it."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == READERS else None
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_add(module: ModuleType) -> None:
            execute(module)
            _add_reader(module)

        spec.loader.exec_module = execute_and_add  # type: ignore[method-assign]
        return spec


def _add_reader(module: Any) -> None:
    """A release of maketables that is arranged otherwise is left alone, and still shows the coefficients."""
    if not (hasattr(module, "StatsmodelsExtractor") and hasattr(module, "_EXTRACTOR_REGISTRY")):
        return

    class Reader(module.StatsmodelsExtractor):
        def can_handle(self, fit: object) -> bool:
            return isinstance(fit, RobustResults)

        def fixef_string(self, fit: RobustResults) -> str | None:
            absorbed = fit.model.data.sample.absorbed
            return "+".join(absorbed.names) if absorbed else None

        def coef_table(self, fit: RobustResults) -> pd.DataFrame:
            table = super().coef_table(fit)
            for level, alpha in ((95, 0.05), (90, 0.1)):
                table[[f"ci{level}l", f"ci{level}u"]] = np.asarray(fit.conf_int(alpha))
            return table.set_axis(fit.tidy().index.map(str).rename(table.index.name))

    module._EXTRACTOR_REGISTRY.insert(0, Reader())
