"""The saved form of LADAnova and its results."""

from robustreg.anova.estimate import LADEstimate
from robustreg.anova.inference import Drops
from robustreg.anova.model import LADAnova
from robustreg.anova.perturbation import Refits
from robustreg.anova.process import register_process
from robustreg.anova.results import LADAnovaResults
from robustreg.base.estimate import ESTIMATE_KEYS
from robustreg.base.model import register_model
from robustreg.base.results import register_results
from robustreg.storage.schema import register

register_model(LADAnova, "anova.model")
register_results(LADAnovaResults, "anova.results")
register_process("anova.process")
register(LADEstimate, "anova.estimate", *ESTIMATE_KEYS, "q", "dither", "sad", "unique", "covariance", "draws_as_needed")
register(Refits, "anova.refits", "gains", "covariance")
register(Drops, "anova.drops", "statistics", "pvalues")
