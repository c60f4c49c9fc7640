"""The saved form of samples and formulas."""

from robustreg.data.absorbed import Absorbed
from robustreg.data.opaque import Opaque
from robustreg.data.sample import Sample
from robustreg.formula.expression import Expression
from robustreg.formula.recipe import Factor, Recipe, Term
from robustreg.formula.sample import FormulaSample
from robustreg.storage.schema import register

SAMPLE_KEYS = (
    "endog",
    "exog",
    "endog_name",
    "labels",
    "index",
    "places",
    "n_dropped",
    "weights",
    "groups",
    "group_labels",
    "instrument",
    "instrument_labels",
    "formula",
    "removed",
    "leverage_weighted",
    "second_groups",
    "second_group_labels",
    "absorbed",
)

register(Opaque, "user object", "name", "blob")
register(Absorbed, "absorbed", "names", "codes", "levels", "single_levels", "n_single", "gives_groups")
register(Sample, "sample", *SAMPLE_KEYS)
register(FormulaSample, "formula.sample", *SAMPLE_KEYS, "recipe", "instrument_recipe")
register(Recipe, "formula.recipe", "names", "factors", "terms")
register(Factor, "formula.factor", "name", "expression", "levels", "mean")
register(Term, "formula.term", "name", "factors", "blocks", "start", "stop")
register(
    Expression,
    "formula.expression",
    "code",
    "variables",
    "symbols",
    "constants",
    "categories",
    "transforms",
    "rows_read",
)
