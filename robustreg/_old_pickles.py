"""Opens what earlier releases wrote when a user pickled a test, a table, a view or a subclass.

Models and results have always had a format. These other objects were pickled as Python does by
default, under their module's name and with their attributes. So the old modules still answer here.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

import numpy as np

from robustreg.base.first_stage import FirstStage
from robustreg.data import warnings
from robustreg.diagnostics.table import DiagnosticsTable
from robustreg.inference.interface import HypothesisTest
from robustreg.inference.intervals import IntervalSet
from robustreg.quantile.model import LADAnova
from robustreg.quantile.process import QuantileProcess
from robustreg.quantile.results import LADAnovaResults
from robustreg.report.comparison import Comparison
from robustreg.report.prediction import Prediction
from robustreg.report.summary import Summary
from robustreg.report.tables import Table
from robustreg.sign.sets import ConfidenceSet


def _set_prediction(view: Prediction, state: dict[str, Any]) -> None:
    known = state["_known"]
    design = np.full((len(known), state["_rows"].shape[1]), np.nan)
    design[known] = state["_rows"]
    rebuilt = state["_results"]._prediction(design, state["predicted_mean"], state["row_labels"])
    vars(view).update(vars(rebuilt))


def _set_confidence_set(view: ConfidenceSet, state: dict[str, Any]) -> None:
    vars(view).update(vars(state["_results"].conf_set(state["alpha"])))


def _set_first_stage(view: FirstStage, state: dict[str, Any]) -> None:
    vars(view).update(vars(state["_results"].first_stage), _fits=state["_fits"])


#: Views held their results. Today's are saved in the format, so only an old pickle sets their state.
VIEWS = {Prediction: _set_prediction, ConfidenceSet: _set_confidence_set, FirstStage: _set_first_stage}

#: Each module that is gone, and the classes that pickles look for in it.
MOVED: dict[str, list[type]] = {
    "robustreg.anova.model": [LADAnova],
    "robustreg.anova.process": [QuantileProcess],
    "robustreg.anova.results": [LADAnovaResults],
    "robustreg.base.hypothesis": [HypothesisTest],
    "robustreg.base.intervals": [IntervalSet],
    "robustreg.base.prediction": [Prediction],
    "robustreg.base.summary": [Summary, Table],
    "robustreg.base.warnings": [warnings.RobustregWarning, *warnings.RobustregWarning.__subclasses__()],
    "robustreg.diagnostics.comparison": [Comparison],
    "robustreg.diagnostics.results": [DiagnosticsTable],
    "robustreg.huber.first_stage": [FirstStage],
    "robustreg.inference.hypothesis": [HypothesisTest],
}


def install() -> None:
    """Make the old names known to `pickle`."""
    for view, set_state in VIEWS.items():
        view.__setstate__ = set_state  # type: ignore[attr-defined]
    for name, classes in MOVED.items():
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update({cls.__name__: cls for cls in classes})
