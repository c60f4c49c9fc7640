"""The saved form of what all models share: samples, formulas and inference."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustreg.data.caveats import Caveat
from robustreg.data.censoring import Limits
from robustreg.data.sample import Absorbed, Sample
from robustreg.data.snapshots import Opaque
from robustreg.formula.expression import Expression
from robustreg.formula.recipe import Factor, Recipe, Term
from robustreg.formula.sample import FormulaSample
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.covariance import Covariance, Fisher, JointReference, Satterthwaite, Student, TwoWay
from robustreg.inference.draws import Draws
from robustreg.inference.interface import HypothesisTest, Memo, TermTests, Tests
from robustreg.inference.leverage import Axes
from robustreg.inference.satterthwaite import NarrowNoise, StrippedNoise, WideNoise
from robustreg.solvers.whitening import ColumnSpace
from robustreg.storage.schema import Codec, State, register, register_codec


def _to_state(index: pd.Index) -> State:
    def state(kind: str, values: object, extra: object = None) -> State:
        return {"kind": kind, "values": values, "extra": extra, "name": index.name}

    if isinstance(index, pd.MultiIndex):
        return state("multi", [index.get_level_values(level) for level in range(index.nlevels)])
    if isinstance(index, pd.RangeIndex):
        return state("range", [index.start, index.stop, index.step])
    if isinstance(index, pd.CategoricalIndex):
        return state("categorical", index.codes, (index.categories, index.ordered))
    if isinstance(index, pd.DatetimeIndex):
        in_utc = index.tz_convert(None) if index.tz else index
        return state("datetime", in_utc.to_numpy(), (index.tz, index.freqstr))
    if isinstance(index, pd.PeriodIndex):
        return state("period", index.asi8, str(index.dtype))
    return state("values", index.to_numpy())


def _from_state(state: State) -> pd.Index:
    values = state["values"]
    name = state["name"]
    match state["kind"]:
        case "multi":
            return pd.MultiIndex.from_arrays(values)
        case "range":
            return pd.RangeIndex(*values, name=name)
        case "categorical":
            categories, ordered = state["extra"]
            return pd.CategoricalIndex(pd.Categorical.from_codes(values, categories, ordered), name=name)
        case "period":
            dtype = pd.api.types.pandas_dtype(state["extra"])
            return pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=dtype), name=name)
        case "datetime":
            zone, frequency = state["extra"]
            return _dates(pd.DatetimeIndex(values, name=name), zone, frequency)
        case _:
            return pd.Index(np.asarray(values), name=name, tupleize_cols=False)


def _dates(in_utc: pd.DatetimeIndex, zone: object, frequency: str | None) -> pd.DatetimeIndex:
    dates = in_utc if zone is None else in_utc.tz_localize("UTC").tz_convert(zone)
    try:
        return pd.DatetimeIndex(dates, freq=frequency)
    except ValueError:  # a custom calendar is not described by its name
        return dates


register_codec(pd.Index, Codec("index", ("kind", "values", "extra", "name"), _to_state, _from_state))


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
    "limits",
    "event",
)

register(Opaque, "user object", "name", "blob")
register(Absorbed, "absorbed", "names", "codes", "levels", "single_levels", "n_single", "gives_groups")
register(Limits, "limits", "lower", "upper", "names")
register(Sample, "sample", *SAMPLE_KEYS)
register(FormulaSample, "formula.sample", *SAMPLE_KEYS, "recipe", "instrument_recipe", "variables", "variable_means")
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


register(ColumnSpace, "column space", "centre", "constant", "level", "transform", "kept", "null", "size")
register(Draws, "draws", "seed", "n_draws", "n_jobs", "progress")
register(Memo, "memo", "values", "warned")
register(Covariance, "covariance", "root", "caveats", "law", "source", "n_draws")
register(CovarianceChoice, "covariance choice", "name", "n_groups", "maxlags", "n_cosines", "refits")
register(JointReference, "law.joint reference", "count", "df", "scale")
register(Student, "law.student", "df")
register(Fisher, "law.fisher", "df")
register(TwoWay, "law.two way", "first", "second")
register(
    Satterthwaite,
    "law.satterthwaite",
    "to_axes",
    "expected",
    "jackknife_mean",
    "unseen",
    "heavy_noise",
    "light_gram",
    "light_leverage",
    "extra_noise",
    "df_factor",
)
register(NarrowNoise, "law.narrow noise", "form")
register(WideNoise, "law.wide noise", "axes")
register(StrippedNoise, "law.stripped noise", "known", "noise", "bound")
register(Axes, "law.axes", "vectors", "leverages", "units")
register(HypothesisTest, "hypothesis test", "statistic", "pvalue", "df", "method", "null", "least_pvalue")
register(Tests, "anova.drops", "statistics", "pvalues")
register(TermTests, "term tests", "names", "df", "statistics", "pvalues")


def _caveat_state(caveat: Caveat) -> State:
    return {"code": caveat.code, "text": caveat.text, "anonymous": caveat.anonymous}


register_codec(Caveat, Codec("caveat", ("code", "text", "anonymous"), _caveat_state, lambda state: Caveat(**state)))
