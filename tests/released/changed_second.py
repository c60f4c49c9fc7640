"""The figures that may differ from 0.2. This table is the only way to change one: never record them again."""

from released.changed import NEW_DEFAULTS, RANK_TESTS, matches

#: A figure's name, in which * stands for any text, and the key in `changed.ENTRIES` of what explains it.
CHANGED: dict[str, str] = {}


def allow(key, scenarios, figures):
    CHANGED.update({f"{scenario}/{figure}": key for scenario in scenarios for figure in figures})


INFERRED = ["bse", "tvalues", "pvalues", "conf_int*", "cov_params*", "test.*", "t_test.*", "tidy.std_error"]
INFERRED += ["tidy.pvalue", "tidy.lower", "tidy.upper", "*prediction.se_mean", "*prediction.conf_int*", "*.mean_*"]
INFERRED = [f"number/{figure}" for figure in INFERRED]

#: With the old option given, these scenarios must still give every number.
ONE_STEP = [f"huber/default/{name}" for name in ("formula", "one_stage", "groups_unused")]
ONE_STEP += [f"additions/given/huber_{name}" for name in ("jackknife", "jackknife_clusters", "two_ways")]
ONE_STEP += ["additions/given/absorbed_huber_units"]
allow("huber-refits", ONE_STEP, INFERRED)
allow("huber-refits", ["huber/default/formula"], ["number/test_exogeneity.*", "number/first_stage.*"])

SLOPE = NEW_DEFAULTS["rank-sandwich"]
allow("rank-sandwich", SLOPE, [f"number/{figure}" for figure in ("bse", "tvalues", "pvalues", "conf_int.*")])
allow("rank-sandwich", ["rank/default/formula"], RANK_TESTS)

allow("median-iv", ["additions/given/moment"], ["number/lad.pvalues", "number/lad.conf_int*", "number/lad.rubin*"])
allow("standard-terms", ["format3/Prediction/plain"], ["text/value.attrs.method"])
allow("pairwise-columns", ["*"], ["label/pairwise*.columns", "label/pairwise*.attrs.hidden"])

for model in ("anova", "rank"):
    allow("too-few-df", [f"additions/given/{model}_{name}" for name in ("EWC", "two_ways")], ["number/anova_table*"])
    allow("too-few-df", [f"additions/given/{model}_EWC"], ["label/warnings"])


def is_changed(name):
    return any(matches(name, pattern) for pattern in CHANGED)
