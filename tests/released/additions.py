"""What 0.2 added: small-sample covariances, absorbed effects, several quantiles, leverage weights and tables."""

from functools import partial

import numpy as np
import pandas as pd
from panels import firms

import robustreg as rr
from released import data
from released.figures import Family
from released.members import contrast, estimates, head, influence, prediction

family = Family("additions")
DRAWS = {"n_draws": 99, "rng": 3}
#: Refits with absorbed effects stop early, so their rounding error is larger.
ITERATIVE_RTOL = 1e-6
MODELS = {"anova": rr.LADAnova, "huber": rr.TwoStageHuber, "rank": rr.RankOneStep}


def panel():
    return firms(units=20, periods=5).round(data.DECIMALS)


def long_table():
    return data.table(1500)


def tests(res, hypothesis="x = 0.5"):
    return {"test": res.test(hypothesis), "t_test": contrast(res.t_test(hypothesis)), "tidy": res.tidy()}


def covariance(name, cov_type, frame, groups=None):
    draws = DRAWS if cov_type == "bootstrap" or (name, cov_type) == ("anova", "jackknife") else {}
    res = MODELS[name].from_formula("y ~ x + g", frame(), groups=groups).fit(cov_type=cov_type, **draws)
    figures = (
        estimates(res) | tests(res) | {"seed": None, "prediction": prediction(res.get_prediction(data.new_rows()))}
    )
    if name != "huber":
        figures |= {f"anova_table({typ})": res.anova_table(typ) for typ in (1, 2, 3)}
    if name == "anova" and draws:
        figures["pairwise"] = res.pairwise("g")
    return figures


for name in MODELS:
    for cov_type in ("jackknife", "robust", "HAC", "EWC", "bootstrap"):
        family.add("given", f"{name}_{cov_type}", partial(covariance, name, cov_type, data.table))
    for cov_type in ("jackknife", "cluster", "bootstrap"):
        family.add("given", f"{name}_{cov_type}_clusters", partial(covariance, name, cov_type, data.table, "firm"))
    family.add("given", f"{name}_two_ways", partial(covariance, name, "jackknife", data.table, ["firm", "h"]))
    family.add("given", f"{name}_long", partial(covariance, name, "jackknife", long_table))


def absorbed(name, formula, absorb, **options):
    frame = panel()
    res = MODELS[name].from_formula(formula, frame, absorb=absorb).fit(**options)
    figures = estimates(res) | tests(res) | {"seed": None, "predict": res.predict(frame[:3])}
    return figures | {"effects": {factor: head(values) for factor, values in res.effects.items()}}


PANELS = {
    "anova_units": ("anova", "y ~ x + w", "firm", {"q": 0.4, **DRAWS}),
    "anova_two_factors": ("anova", "y ~ x + w", ["firm", "year"], {"cov_type": "cluster"}),
    "huber_units": ("huber", "y ~ x + w", "firm", {"cov_type": "jackknife"}),
    "huber_two_factors": ("huber", "y ~ x + w", ["firm", "year"], {"cov_type": "cluster"}),
    "least_squares": ("huber", "y ~ x + w", ["firm", "year"], {"method": "ls"}),
    "moment": ("huber", "y ~ x + [d ~ z1 + z2]", "firm", {"second_stage": "moment", "cov_type": "cluster"}),
}
for label, (name, formula, absorb, options) in PANELS.items():
    family.add("given", f"absorbed_{label}", partial(absorbed, name, formula, absorb, **options), ITERATIVE_RTOL)


def leverage_weights(model, **options):
    res = model.from_formula("y ~ x + v", data.table(), leverage_weights=True).fit(**options)
    return estimates(res) | {"influence": influence(res.get_influence()), "weights": head(res.model.weights)}


family.add("given", "anova_leverage", partial(leverage_weights, rr.LADAnova, **DRAWS))
family.add("given", "sign_leverage", partial(leverage_weights, rr.SignRegression, **DRAWS))
family.add("given", "huber_leverage", partial(leverage_weights, rr.TwoStageHuber, cov_type="robust"))
family.add("given", "rank_leverage", partial(leverage_weights, rr.RankOneStep, cov_type="slope"))


def quantile_process(res):
    return {
        "params": res.params,
        "bse": res.bse,
        "uniform": res.conf_int(uniform=True).to_numpy(),
        "test_equal": res.test_equal(),
        "predict": res.predict(data.new_rows()),
    }


def fit_process():
    return rr.LADAnova.from_formula("y ~ x", data.table(120)).fit([0.25, 0.5, 0.75], **DRAWS)


@family.given()
def process():
    return quantile_process(fit_process())


@family.default()
def draws_as_needed():
    return estimates(rr.LADAnova.from_formula("y ~ x + v + z1 + z2 + g", data.table(6000)).fit(rng=3))


@family.given(rtol=ITERATIVE_RTOL)
def moment():
    model = rr.TwoStageHuber.from_formula("outcome ~ x + [d ~ z1 + z2]", data.table())
    figures = {}
    for method in ("huber", "lad"):
        res = model.fit(method=method, second_stage="moment", cov_type="robust")
        figures[method] = estimates(res) | {"overid": res.test_overid(), "rubin": res.anderson_rubin(0.4)}
    return figures


@family.given()
def new_response():
    res = rr.LADAnova.from_formula("y ~ x", data.table(120)).fit(**DRAWS)
    return {"frame": res.get_prediction(data.new_rows()).summary_frame(alpha=0.2, obs=True)}


def compare_fits():
    fits = [rr.TwoStageHuber.from_formula(f, data.table()).fit(cov_type="robust") for f in ("y ~ x", "y ~ x + g")]
    return rr.compare(fits, keep=["x", "g"], labels={"x": "Size"}, stars=True, show="se")


@family.given()
def comparison():
    frame = compare_fits().as_frame()
    return {"index": list(frame.index), "numbers": frame.drop(columns="certified", level=1).to_numpy(dtype=float)}


def rare_level():
    """The last observation is alone in its level, which gives a warning that names it."""
    frame = data.table()
    return frame.assign(rare=np.arange(len(frame)) == len(frame) - 1)


def rank_deficient():
    return data.table().assign(twice=lambda frame: 2 * frame["x"])


#: Results that 0.2 saved, most with warnings. Each is saved fresh, after its summary, and without its data.
SAVED = {
    "anova-rare": lambda: rr.LADAnova.from_formula("y ~ x + rare", rare_level()).fit(**DRAWS),
    "anova-dependent": lambda: rr.LADAnova.from_formula("coarse ~ x + twice", rank_deficient()).fit(**DRAWS),
    "anova-panel": lambda: rr.LADAnova.from_formula("y ~ x", panel(), absorb="firm").fit(0.8, **DRAWS),
    "huber-rare": lambda: rr.TwoStageHuber.from_formula("y ~ x + rare", rare_level()).fit(),
    "huber-weak": lambda: rr.TwoStageHuber.from_formula("outcome ~ x + [d ~ noise]", data.table()).fit(),
    "huber-leverage": lambda: rr.TwoStageHuber.from_formula(
        "y ~ x + w", panel(), absorb="firm", leverage_weights=True
    ).fit(),
    "rank-default": lambda: rr.RankOneStep.from_formula("y ~ x + g", data.table()).fit(),
    "rank-ties": lambda: rr.RankOneStep.from_formula("coarse ~ x", data.table(), groups="firm").fit(),
    "sign-ties": lambda: rr.SignRegression.from_formula("coarse ~ h", data.table()).fit(**DRAWS),
    "split-lags": lambda: rr.SplitSampleInference.from_formula("y ~ y.shift(1)", data.series(), ma=1).fit(),
    "process": lambda: rr.LADAnova.from_formula("y ~ x", data.table()).fit([0.1, 0.5], **DRAWS),
}


def saved_figures(res):
    return {name: np.asarray(pd.DataFrame(res.tidy())[name]) for name in ("estimate", "std_error", "pvalue", "lower")}


def fit_huber():
    return rr.TwoStageHuber.from_formula("outcome ~ x + [d ~ z1 + z2]", data.table()).fit(cov_type="robust")


#: Objects that 0.2 pickled on their own, and what is asked of each.
PICKLED = {
    "Comparison": (compare_fits, lambda table: table.as_text()),
    "Summary": (lambda: fit_huber().summary(), lambda table: table.as_text()),
    "Summary2": (lambda: fit_huber().summary2(), lambda table: table.tables[1]),
    "tidy": (lambda: fit_huber().tidy(), lambda table: table),
    "anova_table": (lambda: SAVED["rank-default"]().anova_table(), lambda table: table),
    "DiagnosticsTable": (lambda: fit_huber().diagnostics(), lambda table: table["pvalue"]),
    "Influence": (lambda: fit_huber().get_influence(), lambda found: head(found.summary_frame())),
    "IntervalSet": (lambda: fit_huber().anderson_rubin_set(), list),
    "HypothesisTest": (lambda: fit_huber().test("d"), lambda test: test.pvalue),
    "wald_test_terms": (lambda: SAVED["rank-ties"]().wald_test_terms(), lambda terms: terms.table),
    "Prediction": (lambda: fit_huber().get_prediction(data.new_rows()), lambda found: found.summary_frame()),
    "FirstStage": (lambda: fit_huber().first_stage, lambda first: first.diagnostics["partial_f"]),
    "warning": (lambda: rr.DataWarning("a slip"), lambda warning: [str(warning), type(warning).__name__]),
}
