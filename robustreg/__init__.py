"""Regression that stays right with heavy tails, heteroskedasticity, dependence and small samples."""

from robustreg import _old_pickles, indirect
from robustreg.base import maketables as _maketables
from robustreg.base.first_stage import FirstStage
from robustreg.base.regression import RegressionResults
from robustreg.base.regularized import RegularizedResults
from robustreg.base.results import RobustResults
from robustreg.base.saving import load
from robustreg.data.warnings import (
    DataWarning,
    EstimabilityWarning,
    ExactFitWarning,
    InferenceWarning,
    RobustregWarning,
    TiesWarning,
)
from robustreg.diagnostics.influence import Influence
from robustreg.diagnostics.table import DiagnosticsTable
from robustreg.huber.model import HuberRegression, TwoStageHuber
from robustreg.huber.results import TwoStageHuberResults
from robustreg.inference.interface import HypothesisTest
from robustreg.inference.intervals import IntervalSet
from robustreg.mm.model import MMRegression
from robustreg.mm.results import MMResults
from robustreg.quantile.censored_results import CensoredResults
from robustreg.quantile.decomposition import Decomposition, decompose
from robustreg.quantile.instrumented_results import QuantileIVResults
from robustreg.quantile.model import LADAnova, QuantileRegression
from robustreg.quantile.moment_results import LocationScaleResults, UnconditionalResults
from robustreg.quantile.process import QuantileProcess
from robustreg.quantile.results import LADAnovaResults
from robustreg.quantile.unconditional import UnconditionalQuantile
from robustreg.rank.model import RankOneStep
from robustreg.rank.results import RankResults
from robustreg.rank.scores import Scores, StableScores, efficiency, plot_efficiency, plot_scores
from robustreg.report.comparison import Comparison, compare
from robustreg.report.effects_table import Effects
from robustreg.report.prediction import Prediction
from robustreg.report.summary import Summary
from robustreg.sign.model import SignRegression
from robustreg.sign.results import SignResults
from robustreg.sign.sets import ConfidenceSet, Curve, Projection
from robustreg.split.model import SplitSampleInference, combine_estimates
from robustreg.split.region import ConfidenceRegion
from robustreg.split.results import SplitResults
from robustreg.split.subsamples import Estimates, Subsamples

__version__ = "0.3.0"
__all__ = [
    "CensoredResults",
    "Comparison",
    "ConfidenceRegion",
    "ConfidenceSet",
    "Curve",
    "DataWarning",
    "Decomposition",
    "DiagnosticsTable",
    "Effects",
    "EstimabilityWarning",
    "Estimates",
    "ExactFitWarning",
    "FirstStage",
    "HuberRegression",
    "HypothesisTest",
    "InferenceWarning",
    "Influence",
    "IntervalSet",
    "LADAnova",
    "LADAnovaResults",
    "LocationScaleResults",
    "MMRegression",
    "MMResults",
    "Prediction",
    "Projection",
    "QuantileIVResults",
    "QuantileProcess",
    "QuantileRegression",
    "RankOneStep",
    "RankResults",
    "RegressionResults",
    "RegularizedResults",
    "RobustResults",
    "RobustregWarning",
    "Scores",
    "SignRegression",
    "SignResults",
    "SplitResults",
    "SplitSampleInference",
    "StableScores",
    "Subsamples",
    "Summary",
    "TiesWarning",
    "TwoStageHuber",
    "TwoStageHuberResults",
    "UnconditionalQuantile",
    "UnconditionalResults",
    "combine_estimates",
    "compare",
    "decompose",
    "efficiency",
    "indirect",
    "load",
    "plot_efficiency",
    "plot_scores",
]

_old_pickles.install()
_maketables.install()
