"""The figures that may differ from 0.1. This table is the only way to change one: never record them again."""

import re
from pathlib import Path

#: A figure's name, in which * stands for any text, and the key in `ENTRIES` of what explains it.
#: For example "huber/default/*/number/bse": "huber-default-covariance". Keep each pattern as narrow as the change.
CHANGED: dict[str, str] = {"interface/huber/model/fit.cov_type.default": "cov-type-default"}


def allow(key, scenarios, figures):
    CHANGED.update({f"{scenario}/{figure}": key for scenario in scenarios for figure in figures})


INFERRED = ["number/bse", "number/tvalues", "number/pvalues", "number/conf_int*", "number/cov_params*", "text/*"]
ESTIMATED = ["number/params", "number/fittedvalues", "number/resid", "number/predict"]
PROJECTED = ["number/pvalues", "number/conf_int*"]
TESTED = ["number/test*.statistic", "number/test*.pvalue"]
PREDICTED = [f"number/get_prediction.{name}" for name in ("se_mean", "conf_int*", "summary_frame.mean_*")]
RANK_TESTS = [*TESTED, *PREDICTED, "number/anova_table.statistic", "number/anova_table.pvalue"]
WARNED = ["label/warnings", "text/summary"]
#: The scenarios whose default has changed. With the old option given, they must still give every number.
NEW_DEFAULTS = {
    "lad-clusters": ["anova/default/clusters", "anova/given/arrays_by_position", "anova/given/weights_groups_missing"],
    "huber-covariance": [
        f"huber/default/{name}" for name in ("formula", "one_stage", "groups_unused", "anderson_rubin_default")
    ],
    "rank-sandwich": ["rank/default/formula", "rank/default/adaptive"],
    "sign-lags": ["sign/default/hac_lags"],
    "ar-estimates": ["split/default/ar", "split/given/ar_errors", "split/given/ar_two_arrays"],
    "indirect-paths": ["indirect/default/gbm", "indirect/default/ou", "indirect/default/simulator"],
}

allow("cov-type-default", ["interface/rank/model"], ["fit.cov_type.default"])
allow(
    "lad-clusters",
    [*NEW_DEFAULTS["lad-clusters"], "format1/anova-clusters/refit", "format1/anova-clusters-model/fit"],
    [*INFERRED, *WARNED, "number/test.*", "number/anova_table.*"],
)
allow("huber-covariance", NEW_DEFAULTS["huber-covariance"], [*INFERRED, "label/cov_type"])
allow("huber-covariance", ["huber/default/groups_unused"], ["label/warnings"])
allow(
    "huber-covariance",
    ["huber/default/formula"],
    [
        *PREDICTED,
        *(f"number/{test}.{name}" for test in ("test", "test_exogeneity") for name in ("statistic", "pvalue")),
        *(f"number/first_stage.{name}" for name in ("partial_f", "conditional_f", "pvalue")),
    ],
)
allow("huber-covariance", ["huber/default/anderson_rubin_default"], ["number/pieces", "number/hull", "label/contains"])
allow("rank-sandwich", NEW_DEFAULTS["rank-sandwich"], INFERRED)
allow("rank-sandwich", ["rank/default/formula"], RANK_TESTS)
allow(
    "sign-lags", NEW_DEFAULTS["sign-lags"], [*INFERRED, *TESTED, *WARNED, "number/objective", "number/critical_value"]
)
allow(
    "information-warnings",
    [
        *(f"huber/given/{name}" for name in ("arrays_by_position", "cluster", "cluster_bootstrap")),
        *(f"huber/given/{name}" for name in ("frames_by_name", "groups_unused", "two_endogenous")),
        *(f"format1/huber-{name}/refit" for name in ("arrays", "first-stage", "splines", "contrasts")),
        *("rank/given/cauchy", "rank/given/stable", "format1/rank-cauchy/refit", "format1/rank-stable/refit"),
        *("sign/given/hac", "format1/sign-hac/refit", "shared/given/formulas", "format1/FirstStage/plain"),
    ],
    WARNED,
)
allow(
    "data-warnings",
    [
        *(f"huber/given/{name}" for name in ("anderson_rubin_sets", "least_squares", "lad")),
        "split/given/ma_arrays_by_position",
    ],
    ["label/warnings"],
)
allow("draws-as-needed", ["interface/anova/model"], ["fit.n_draws.default"])
allow("rank-steps", ["interface/rank/model"], ["fit.steps.default"])
allow("anderson-rubin-score", ["huber/*", "format1/huber-*"], ["number/anderson_rubin*", "text/anderson_rubin*"])
allow(
    "anderson-rubin-score", ["huber/given/anderson_rubin_sets"], ["number/strong.*", "text/*", "label/strong.contains"]
)
allow("unmasked-influence", ["*/default/*"], ["text/diagnostics.repr", "label/influence.*.columns"])
allow("unmasked-influence", ["huber/default/formula"], ["number/influence.flagged.*", "label/influence.flagged.*"])
allow("exogeneity-notes", ["sign/*", "split/*", "format1/sign-*", "format1/split-*"], ["text/summary"])
allow("exogeneity-notes", ["shared/given/sign_summaries", "shared/given/split_summaries"], ["text/summary*"])
allow("exogeneity-notes", ["split/given/groups*"], ["label/warnings"])
allow("exogeneity-notes", ["split/*"], ["text/test_unit_root.method"])
allow("ar-slopes", ["split/default/ar", "format1/split-ar/refit", "format1/split-ar-model/fit"], PROJECTED)
allow("ar-estimates", NEW_DEFAULTS["ar-estimates"], ESTIMATED)
allow("ar-estimates", ["format1/split-ar/refit", "format1/split-ar-model/fit"], ESTIMATED)
allow("ar-estimates", ["format1/split-errors-fresh/refit"], ESTIMATED)
allow("indirect-paths", NEW_DEFAULTS["indirect-paths"], [*INFERRED, *TESTED, "number/params", "number/t_test.*"])
allow("indirect-paths", ["indirect/default/gbm"], ["number/exercise_boundary.*"])
allow("indirect-paths", ["interface/indirect/model"], ["fit.n_paths.default"])
allow("table-wording", ["*"], ["text/summary", "text/summary.as_*", "text/summary2.as_text", "text/first_stage.*"])
allow("table-wording", ["sign/default/formula", "shared/given/sign_*"], ["text/get_prediction*.method"])
allow("table-wording", ["format1/Prediction-*/plain"], ["text/*method"])
allow("table-wording", ["sign/given/confidence_set"], ["text/heading"])
allow("table-wording", ["split/given/interval_sets"], ["label/prints as a list"])
allow("table-wording", ["huber/*", "rank/*", "shared/*", "format1/*"], ["text/get_prediction*method"])
allow("pairwise-joint", ["*"], ["label/pairwise*.columns", "text/pairwise*.attrs.method"])
allow("comparison", ["shared/given/comparison"], ["text/*", "label/*columns"])
allow(
    "comparison", ["shared/given/comparison"], [f"label/certified.{fit}" for fit in ("anova", "huber", "rank", "ols")]
)
allow("diagnostics-advice", ["*/default/*"], ["text/diagnostics.points_to"])
allow("diagnostics-advice", ["format1/DiagnosticsTable/plain"], ["text/repr"])
allow("equal-statistic", ["split/given/groups"], ["number/test_equal(both).statistic"])
allow("standard-terms", ["*"], ["text/*"])

UPGRADING = Path(__file__).parents[2] / "docs" / "upgrading.md"


def matches(name, pattern):
    expression = ".*".join(re.escape(part) for part in pattern.split("*"))
    return re.fullmatch(expression, name) is not None


def is_changed(name):
    return any(matches(name, pattern) for pattern in CHANGED)


#: For each key, here and in changed_second.py, the bold words of its entry in docs/upgrading.md.
ENTRIES = {
    "huber-refits": "Huber's jackknife",
    "rank-sandwich": "Rank standard errors",
    "median-iv": "Median regression with instruments",
    "too-few-df": "Too few degrees of freedom.",
    "standard-terms": "Standard terms",
    "pairwise-columns": "Columns of `pairwise`",
    "huber-covariance": "Huber's default covariance",
    "lad-clusters": "Clustered quantiles",
    "draws-as-needed": "The bootstrap stops early",
    "sign-lags": "HAC lags of the sign test",
    "anderson-rubin-score": "The Anderson-Rubin test",
    "rank-steps": "Further rank steps",
    "ar-estimates": "Autoregressive estimates",
    "ar-slopes": "Slopes in an autoregression",
    "indirect-paths": "Indirect inference",
    "cov-type-default": "Default arguments.",
    "information-warnings": "Warnings of too little information",
    "data-warnings": "Warnings about the data",
    "exogeneity-notes": "Exact tests",
    "unmasked-influence": "Influence",
    "diagnostics-advice": "Advice in the diagnostics",
    "table-wording": "Printed tables",
    "pairwise-joint": "Joint p-values of pairs",
    "comparison": "Comparison tables",
    "equal-statistic": "Equality across subsamples",
}


def documented_keys():
    """Those whose entry is on the page."""
    page = UPGRADING.read_text(encoding="utf-8")
    return [key for key, words in ENTRIES.items() if f"**{words}**" in page]
