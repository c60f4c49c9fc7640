"""From format 1 to format 2.

Format 1 wrote an object as its class's name and fields, and cached values as bare tuples and tables.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from robustreg.storage.encoding import map_items
from robustreg.storage.schema import TAG, State

Upgrade = Callable[[State], State]
#: From an old cached value to the tag of its entry and the new value.
CachedUpgrade = Callable[[Any], tuple[str, object]]


def record(tag: str, /, **values: object) -> State:
    """The state of an object in format 2."""
    return {TAG: tag, **values}


def retagged(tag: str) -> Upgrade:
    """The upgrade of a record whose keys stay as they are."""
    return lambda old: record(tag, **old)


def model(tag: str, old: State, specification: State | None = None) -> State:
    """A model, whose `specification` replaces its old options."""
    return record(tag, sample=old["sample"], specification=specification, k_constant=None)


def results(tag: str, old: State, cached: Mapping[str, CachedUpgrade]) -> State:
    """A result. `cached` has an upgrade for the name in each key of the old memo, but for "root"."""
    values = {}
    for key, old_value in old["memo"].items():
        name, *arguments = key if isinstance(key, tuple) else (key,)
        upgrade = _covariance if name == "root" else cached[name]
        entry, value = upgrade(old_value)
        values[entry, *arguments] = value

    # Caveats found after the fit joined the estimate's own. They stay there, and are not given again.
    estimate = old["estimate"]
    memo = record("memo", values=values, warned=list(estimate["caveats"]))
    fitted_model = old["model"] | {"k_constant": estimate["k_constant"]}
    return record(tag, model=fitted_model, estimate=estimate, memo=memo)


def covariance_choice(name: str, n_groups: int | None = None, maxlags: int | None = None) -> State:
    """What were three fields of an estimate."""
    counts = () if n_groups is None else (n_groups,)
    return record("covariance choice", name=name, n_groups=counts, maxlags=maxlags, n_cosines=None)


def term_tests(old: tuple[list[str], NDArray]) -> tuple[str, State]:
    """A cached analysis-of-variance table."""
    names, table = old
    df, statistics, pvalues = table.T
    return "term tests", record("term tests", names=names, df=df, statistics=statistics, pvalues=pvalues)


def _covariance(root: NDArray) -> tuple[str, State]:
    return "covariance", record("covariance", root=root, caveats=[], law=record("law.student", df=math.inf), source="")


def _expression(old: State) -> State:
    del old["ordered"]  # every expression is now evaluated on all rows
    return record("formula.expression", **old, constants={}, categories={}, rows_read=None)


def _sample(old: State) -> State:
    old |= {"leverage_weighted": False, "second_groups": None, "second_group_labels": None}
    recipe = old.pop("design")
    instrument_recipe = old.pop("instrument_design")
    if recipe is None:
        return record("sample", **old)
    return record("formula.sample", **old, recipe=recipe, instrument_recipe=instrument_recipe)


def _refits(old: tuple[NDArray, NDArray]) -> tuple[str, State]:
    gains, covariance = old
    return "anova.refits", record("anova.refits", gains=gains, covariance=covariance)


def _pairwise(table: NDArray) -> tuple[str, State]:
    statistics, pvalues = table.T
    return "anova.pairwise", record("anova.drops", statistics=statistics, pvalues=pvalues)


def _anova_estimate(old: State) -> State:
    covariance = covariance_choice("bootstrap", old.pop("n_groups"))
    return record("anova.estimate", **old, covariance=covariance)


ANOVA_CACHED: dict[str, CachedUpgrade] = {
    "anova": term_tests,
    "pairwise": _pairwise,
    "prsquared": lambda value: ("anova.pseudo r squared", value),
    "spread": _refits,
}


def _strengths(table: NDArray) -> tuple[str, State]:
    partial_f, conditional_f = table.T
    strengths = record("huber.strengths", partial_f=partial_f, conditional_f=conditional_f, reference=None)
    return "huber.strengths", strengths


def _huber_estimate(old: State) -> State:
    covariance = covariance_choice(old.pop("cov_type"), old.pop("n_groups"), old.pop("maxlags"))
    return record("huber.estimate", **old, covariance=covariance, progress=True, by_least_squares=[])


HUBER_CACHED: dict[str, CachedUpgrade] = {"strength": _strengths}

SOURCES = {
    "robust": "a heteroskedasticity-robust sandwich",
    "HAC": "a sandwich with Bartlett weights",
    "cluster": "a cluster-robust sandwich",
    "bootstrap": "{n_draws} refits of every stage and scale under Exp(1) weights (Monte Carlo)",
}


def _huber_results(old: State) -> State:
    """A cached covariance now says what it is from."""
    new = results("huber.results", old, HUBER_CACHED)
    estimate = new["estimate"]
    covariance = new["memo"]["values"].get(("covariance",))
    if covariance is not None:
        covariance["source"] = SOURCES[estimate["covariance"]["name"]].format(**estimate["draws"] or {})
    return new


def _indirect_model(old: State) -> State:
    simulator = old["options"]["_simulator"]
    specification = record("indirect.specification", simulator=simulator, fitted_names=None)
    return model("indirect.model", old, specification)


def _rank_estimate(old: State) -> State:
    covariance = covariance_choice(old.pop("cov_type"))
    return record("rank.estimate", **old, covariance=covariance, steps_taken=old["steps"])


RANK_CACHED: dict[str, CachedUpgrade] = {
    "anova": term_tests,
    "cross information": lambda value: ("rank.cross information", value),
}


def _sign_zero_tests(old: tuple[NDArray, NDArray]) -> tuple[str, State]:
    pvalues, certified = old
    return "sign.zero tests", record("sign.zero tests", pvalues=pvalues, certified=certified)


def _bounds(old: tuple[NDArray, bool]) -> tuple[str, State]:
    ends, certified = old
    return "sign.bounds", record("sign.bounds", ends=ends, certified=certified)


SIGN_CACHED: dict[str, CachedUpgrade] = {
    "bounds": _bounds,
    "critical": lambda value: ("sign.critical value", value),
    "zero tests": _sign_zero_tests,
}


#: What every fit was, before there was a choice.
ONLY_OPTIONS = {"cov_type": "nonrobust", "estimator": "hodges-lehmann", "slope_test": "ratio"}


def _splitting(options: State) -> State:
    """The one option that was set; with none, the sample's groups."""
    for keyword in ("ma", "ar", "ar_errors"):
        if options[keyword] is not None:
            return record(f"split.{keyword}", order=options[keyword])
    if options["_equations"]:
        return record("split.equations", samples=options["_equations"])
    if options["_published"]:
        return record("split.studies", pieces=options["_published"])
    return record("split.groups")


def _split_zero_tests(table: NDArray) -> tuple[str, State]:
    """A row held the combined p-value, whether it was certified, and then each subsample's p-value."""
    tests = record("split.zero tests", pvalues=table[:, 0], certified=table[:, 1] == 1, subsample_pvalues=table[:, 2:])
    return "split.zero tests", tests


def _coefficient_set(old: tuple[list[tuple[float, float]], bool]) -> tuple[str, State]:
    intervals, certified = old
    return "split.coefficient set", record("split.coefficient set", intervals=intervals, certified=certified)


SPLIT_CACHED: dict[str, CachedUpgrade] = {
    "estimates": lambda table: ("split.subsample estimates", table),
    "set": _coefficient_set,
    "zero tests": _split_zero_tests,
}


def _split_results(old: State) -> State:
    """The warning of an empty set was kept among the cached values, under ("empty", alpha)."""
    cached = {}
    warned = []
    for key, value in old["memo"].items():
        if isinstance(key, tuple) and key[0] == "empty":
            warned.append(value)
        else:
            cached[key] = value

    state = results("split.results", old | {"memo": cached}, SPLIT_CACHED)
    state["memo"]["warned"] += warned
    return state


#: For each old class name, a function from its state to the new one.
UPGRADES: dict[str, Upgrade] = {
    "ColumnSpace": retagged("column space"),
    "Design": retagged("formula.recipe"),
    "Draws": retagged("draws"),
    "Expression": _expression,
    "Factor": retagged("formula.factor"),
    "HypothesisTest": retagged("hypothesis test"),
    "Index": retagged("index"),
    "Opaque": retagged("user object"),
    "Sample": _sample,
    "Term": retagged("formula.term"),
    "LADAnova": lambda old: model("anova.model", old),
    "LADAnovaResults": lambda old: results("anova.results", old, ANOVA_CACHED),
    "LADEstimate": _anova_estimate,
    "HuberEstimate": _huber_estimate,
    "Loss": lambda old: record("huber.loss", **old, second_stage="plug-in"),
    "TwoStageHuber": lambda old: model("huber.model", old),
    "TwoStageHuberResults": _huber_results,
    "EulerDiffusion": retagged("indirect.euler"),
    "GeometricBrownian": retagged("indirect.gbm"),
    "IndirectEstimate": lambda old: record("indirect.estimate", **old, df=float("inf"), maxlags=None),
    "IndirectInference": _indirect_model,
    "IndirectResults": lambda old: results("indirect.results", old, cached={}),
    "OrnsteinUhlenbeck": retagged("indirect.ou"),
    "UserSimulator": retagged("indirect.user simulator"),
    "RankEstimate": _rank_estimate,
    "RankOneStep": lambda old: model("rank.model", old),
    "RankResults": lambda old: results("rank.results", old, RANK_CACHED),
    "Scores": retagged("rank.scores"),
    "StableScores": retagged("rank.stable scores"),
    "SignEstimate": lambda old: record("sign.estimate", **old, strictly_exogenous=True),
    "SignRegression": lambda old: model("sign.model", old),
    "SignResults": lambda old: results("sign.results", old, SIGN_CACHED),
    "Combination": retagged("split.combination"),
    "LinearPiece": retagged("split.linear piece"),
    "SplitEstimate": lambda old: record("split.estimate", **old, **ONLY_OPTIONS),
    "SplitResults": _split_results,
    "SplitSampleInference": lambda old: model("split.model", old, _splitting(old["options"])),
}


def upgraded(state: object) -> Any:
    """Upgrade the parts of an object, and then the object."""
    state = map_items(state, upgraded)
    if isinstance(state, dict) and TAG in state:
        return UPGRADES[state.pop(TAG)](state)
    return state
