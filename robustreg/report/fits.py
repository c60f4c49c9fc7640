"""What a comparison needs of a fitted result, from this library or another."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, singledispatch
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

#: What stands between a factor and a level in the name of a treatment contrast.
TREATMENT = "[T."
#: A call of C, with its first argument if that is a name or a simple call.
CODED = re.compile(r"C\(([\w.]+(?:\([^()]*\))?)[,)]")

#: The statistics that a comparison can show: the name of each one's row, and its format.
STATISTICS = {
    "rsquared": ("R-squared", ".3f"),
    "prsquared": ("Pseudo R-squared", ".3f"),
    "first_stage_f": ("First-stage F", ".1f"),
    "censored": ("Share censored", ".3f"),
}
#: What a paper calls other libraries' models and covariances. Any other keeps its own name.
METHODS = {
    **dict.fromkeys(["OLS", "PooledOLS", "PanelOLS", "AbsorbingLS", "_OLS", "feols"], "Least squares"),
    **dict.fromkeys(["Poisson", "fepois"], "Poisson regression"),
    "WLS": "Weighted least squares",
    "GLS": "Generalised least squares",
    "QuantReg": "Quantile regression",
    "RLM": "M-estimation",
    "GLM": "Generalised linear model",
    "MixedLM": "Linear mixed model",
    "RandomEffects": "Random effects",
    "IV2SLS": "Two-stage least squares",
    "IVLIML": "Limited-information maximum likelihood",
    "IVGMM": "Generalised method of moments",
}
COVARIANCES = {
    **dict.fromkeys(["nonrobust", "unadjusted", "iid"], "classical"),
    **dict.fromkeys(["robust", "hetero"], "heteroskedasticity-robust"),
    **dict.fromkeys(["cluster", "clustered", "crv1"], "cluster-robust"),
}


@dataclass
class Column:
    """One fit."""

    # By coefficient: coef, lower, upper, pvalue, certified and std_error.
    table: pd.DataFrame
    method: str  # the model, and how its intervals are made
    response: str = ""
    quantile: float | None = None
    nobs: int = 0
    absorbed: list[str] = field(default_factory=list)
    clusters: Sequence[int | None] = ()  # their number in each way; None if the fit does not say
    caveats: list[str] = field(default_factory=list)
    findings: dict[str, str] = field(default_factory=dict)  # for a warning among them, its text without the advice
    error_note: str = ""  # what a reader must know if standard errors stand for the intervals
    levels: dict[str, Sequence[Any]] = field(default_factory=dict)  # of each factor, if the fit says
    statistics: dict[str, Callable[[], float]] = field(default_factory=dict)  # those of `STATISTICS` that it has

    def dummies_beyond(self, shown: Sequence[str]) -> list[str]:
        """The categorical variables that have main effects, none of which is among the `shown` coefficients."""
        is_hidden: dict[str, bool] = {}
        for name in self.table.index:
            if len(interaction_parts(name)) == 1 and (TREATMENT in name or (CODED.match(name) and name.endswith("]"))):
                variable = variable_of(_factor_of(name))
                is_hidden[variable] = is_hidden.get(variable, True) and name not in shown
        return [variable for variable, hidden in is_hidden.items() if hidden]

    def contrasted_levels(self, variable: str) -> set[str]:
        """The levels of a categorical variable that have a treatment contrast."""
        parts = (part.partition(TREATMENT) for name in self.table.index for part in interaction_parts(name))
        return {level[:-1] for factor, mark, level in parts if mark and variable_of(factor) == variable}

    def reference_level(self, variable: str) -> str | None:
        """Its one level that has no treatment contrast, if that is known."""
        levels = {str(level) for factor, own in self.levels.items() if variable_of(factor) == variable for level in own}
        omitted = levels - self.contrasted_levels(variable)
        return omitted.pop() if len(omitted) == 1 else None

    def relative_to_reference(self, variable: str) -> set[str]:
        """The coefficients, other than the intercept, whose meaning depends on its reference level.

        They are its contrasts, and the terms that interact with them: in ``g*h``, g is an effect at h's reference.
        """
        factors = {name: set(map(_factor_of, interaction_parts(name))) for name in self.table.index}
        contrasts = set()
        margins = set()
        for name in factors:
            for part in interaction_parts(name):
                if TREATMENT in part and variable_of(_factor_of(part)) == variable:
                    contrasts.add(name)
                    margins.add(frozenset(factors[name] - {_factor_of(part)}))
        return contrasts | {name for name in factors if frozenset(factors[name]) in margins}


def variable_of(factor: str) -> str:
    """The variable in a factor such as ``C(g, Treatment('b'))``, whatever its coding."""
    coded = CODED.match(factor)
    return coded[1] if coded else factor


def _factor_of(part: str) -> str:
    """One part of a coefficient's name, without its level or its column's number."""
    return part.partition(TREATMENT)[0] if TREATMENT in part else re.sub(r"\[[^[]*\]$", "", part)


def written_parts(name: str) -> list[str]:
    """The parts of a coefficient's name between colons. A colon within a level's brackets does not count."""
    return re.split(r":(?![^\[]*\])", name)


def interaction_parts(name: str) -> list[str]:
    """Those parts, in an order that does not depend on the formula."""
    return sorted(written_parts(name))


def coefficient_table(
    names: list[Any],
    *,
    coef: ArrayLike,
    ends: ArrayLike,
    pvalues: ArrayLike,
    errors: ArrayLike,
    certified: Any = np.nan,
) -> pd.DataFrame:
    """`certified` is True for a proven exact interval, False for one found by search, and NaN for an asymptotic one."""
    if "Intercept" not in names:
        names = ["Intercept" if name == "const" else name for name in names]
    lower, upper = np.asarray(ends).T
    table = {
        "coef": np.asarray(coef),
        "lower": lower,
        "upper": upper,
        "pvalue": np.asarray(pvalues),
        "certified": certified,
        "std_error": np.asarray(errors),
    }
    return pd.DataFrame(table, index=[str(name) for name in names])


@singledispatch
def parts_of(fit: object) -> dict[str, Any] | None:
    """The fits inside a result that holds several, by name; else None. This library's results register their own."""
    if _library(fit) == "pyfixest" and hasattr(fit, "to_list"):
        return {str(number): part for number, part in enumerate(fit.to_list(), start=1)}
    return None


@singledispatch
def column_of(fit: Any, alpha: float) -> Column | None:
    """Read another library's fit; None if it is not one. This library's results register their own."""
    if _library(fit) == "pyfixest" and hasattr(fit, "confint"):
        return _from_pyfixest(fit, alpha)
    has_members = all(hasattr(fit, member) for member in ("params", "conf_int", "pvalues", "model"))
    if not has_members or np.ndim(fit.params) != 1:
        return None
    if _library(fit) == "linearmodels":
        return _from_linearmodels(fit, alpha)
    return _from_statsmodels(fit, alpha)


def statistics_of(fit: Any) -> dict[str, Callable[[], float]]:
    """From a fit's own members, without computing any. The first-stage F is the least of them."""

    def has(name: str) -> bool:
        return name in vars(fit) or hasattr(type(fit), name)

    def first_stage_f() -> float:
        return (
            float(fit.first_stage.diagnostics["partial_f"].min())
            if fit.model.data.sample.instrument is not None
            else np.nan
        )

    # statsmodels wraps its results.
    fit = vars(fit).get("_results", fit)
    found: dict[str, Callable[[], float]] = {
        name: partial(getattr, fit, name) for name in ("rsquared", "prsquared") if has(name)
    }
    if has("first_stage") and _library(fit) == "robustreg":
        found["first_stage_f"] = first_stage_f
    if has("n_censored"):
        found["censored"] = lambda: fit.n_censored / fit.nobs
    return found


def _library(fit: object) -> str:
    return type(fit).__module__.partition(".")[0]


def _own_intervals(model: str, covariance: str | None, *, is_weighted: bool = False) -> str:
    """Another library's method, and its covariance."""
    name = METHODS.get(model, model) + " with weights" * is_weighted
    if not covariance:
        return name
    return (
        f"{name}{' and' if is_weighted else ', with'} {COVARIANCES.get(covariance.lower(), covariance)} standard errors"
    )


def _from_statsmodels(fit: Any, alpha: float) -> Column:
    names = list(fit.params.index if isinstance(fit.params, pd.Series) else fit.model.data.param_names)
    errors = getattr(fit, "bse", np.full(len(names), np.nan))
    table = coefficient_table(
        names, coef=fit.params, ends=fit.conf_int(alpha=alpha), pvalues=fit.pvalues, errors=errors
    )

    if hasattr(fit, "fe_params"):  # a mixed model's other parameters are variances, in units of its scale
        table = table[: len(fit.fe_params)]

    # QuantReg calls its covariance nonrobust, whichever it is.
    covariance = None if hasattr(fit, "q") else getattr(fit, "cov_type", None)
    groups = getattr(fit, "cov_kwds", {}).get("groups") if covariance == "cluster" else None
    return Column(
        table,
        _own_intervals(type(fit.model).__name__, covariance),
        response=str(getattr(fit.model, "endog_names", "")),
        quantile=getattr(fit, "q", None),
        nobs=int(getattr(fit, "nobs", 0)),
        clusters=_counts(groups),
        levels=_formula_levels(getattr(fit.model, "data", None)),
    )


def _formula_levels(data: Any) -> dict[str, Sequence[Any]]:
    """The levels of each factor of a statsmodels formula, whether patsy or formulaic has read it."""
    design: Any = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if hasattr(design, "factor_infos"):
        return {factor.name(): info.categories or () for factor, info in design.factor_infos.items()}
    return {str(factor): coding.levels for factor, coding in getattr(design, "factor_contrasts", {}).items()}


def _from_linearmodels(fit: Any, alpha: float) -> Column:
    ends = fit.conf_int(1 - alpha)  # it takes the confidence level
    table = coefficient_table(
        list(fit.params.index), coef=fit.params, ends=ends, pvalues=fit.pvalues, errors=fit.std_errors
    )
    model = fit.model
    dependent = getattr(model, "dependent", None)
    dependent = getattr(dependent, "dataframe", getattr(dependent, "pandas", pd.DataFrame()))
    absorbed = [
        str(dependent.index.names[level] or kind)
        for level, kind in enumerate(("entity", "time"))
        if getattr(model, f"{kind}_effects", False)
    ]
    if getattr(model, "other_effects", False):
        absorbed.append("other")
    if hasattr(fit, "absorbed_effects"):
        absorbed += map(str, getattr(getattr(model, "_absorb", None), "columns", ["other"]))

    covariance = str(getattr(fit, "cov_type", None) or getattr(fit, "_cov_type", ""))
    clusters = _counts(getattr(fit, "cov_config", {}).get("clusters"))
    return Column(
        table,
        _own_intervals(_linearmodels_method(model), covariance, is_weighted=_varies(getattr(model, "weights", None))),
        statistics=_linearmodels_statistics(fit),
        response=", ".join(map(str, dependent.columns)),
        nobs=int(getattr(fit, "nobs", 0)),
        absorbed=absorbed,
        clusters=clusters or [None] * (covariance.lower() == "clustered"),
    )


def _varies(weights: Any) -> bool:
    """For linearmodels' weights, which are ones if none were given."""
    values = getattr(weights, "values2d", getattr(weights, "ndarray", None))
    return values is not None and bool(np.ptp(values))


def _linearmodels_statistics(fit: Any) -> dict[str, Callable[[], float]]:
    """Its panels' own R-squared leaves the effects out, and its robust first-stage statistic is chi-squared."""

    def first_stage_f() -> float:
        tests = fit.first_stage.diagnostics
        count = np.where(tests["f.dist"].str.startswith("chi2"), fit.model.instruments.shape[1], 1)
        return float((tests["f.stat"] / count).min())

    if hasattr(type(fit), "rsquared_inclusive"):
        return {"rsquared": lambda: fit.rsquared_inclusive}
    return {"first_stage_f": first_stage_f} if hasattr(type(fit), "first_stage") and fit.model.endog.shape[1] else {}


def _linearmodels_method(model: Any) -> str:
    """Its two-stage least squares is the usual way to fit plain least squares too."""
    name = type(model).__name__
    return "OLS" if name == "IV2SLS" and not model.endog.shape[1] else name


def _from_pyfixest(fit: Any, alpha: float) -> Column:
    """pyfixest has no public members for the facts of a fit. Its own tables read these."""
    coef = fit.coef()
    table = coefficient_table(
        list(coef.index), coef=coef, ends=fit.confint(alpha=alpha), pvalues=fit.pvalue(), errors=fit.se()
    )
    ways = getattr(fit, "_clustervar", None) if getattr(fit, "_is_clustered", False) else None
    data = getattr(fit, "_data", None)
    clusters = [data[way].nunique() if data is not None and way in data else None for way in ways or []]
    factors = [name.strip() for name in (getattr(fit, "_fixef", None) or "").split("+")]
    return Column(
        table,
        _own_intervals(
            _pyfixest_method(fit),
            getattr(fit, "_vcov_type_detail", None),
            is_weighted=bool(getattr(fit, "_has_weights", False)),
        ),
        statistics={
            name: partial(float, value)
            for name, member in (("rsquared", "_r2"), ("first_stage_f", "_f_stat_1st_stage"))
            if (value := getattr(fit, member, None)) is not None
        },
        response=str(getattr(fit, "_depvar", "")),
        quantile=getattr(fit, "_quantile", None),
        nobs=int(getattr(fit, "_N", 0)),
        absorbed=[re.sub(r"^C\((\w+)\)$", r"\1", name) for name in factors if name],
        clusters=clusters,
    )


def _pyfixest_method(fit: Any) -> str:
    if getattr(fit, "_is_iv", False):
        return "IV2SLS"
    method = str(getattr(fit, "_method", "Regression"))
    return "QuantReg" if method.startswith("quantreg") else method


def _counts(groups: Any) -> list[int]:
    """The number of clusters in each column."""
    if groups is None:
        return []
    ways = pd.DataFrame(np.column_stack(groups) if isinstance(groups, tuple) else np.asarray(groups))
    return ways.nunique().tolist()
