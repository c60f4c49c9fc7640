"""The base of every model, and what defines one: its sample, and any specification of its own."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from robustreg.base import saving
from robustreg.data import checks
from robustreg.data.arrays import array_sample
from robustreg.data.columns import is_dask
from robustreg.data.leverage import with_leverage_weights
from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Frame, Missing
from robustreg.data.warnings import UnavailableError
from robustreg.formula.parsing import Formula, caller_namespace, parse_formula
from robustreg.formula.sample import formula_sample
from robustreg.solvers.whitening import whiten
from robustreg.storage import encoding
from robustreg.storage.schema import Codec, State, register_codec


class Specification:
    """What defines a model beside its sample, such as a way to split it. It is saved with the model."""

    def labels(self, sample: Sample) -> list[Hashable]:
        """The labels of the coefficients."""
        return list(sample.labels)

    def without_rows(self) -> Self:
        """What is left of it after ``remove_data``."""
        return self


class RobustData(ModelData):
    """A model's ``data``: also what statsmodels' own functions look for there, without another pass over the rows."""

    # Plain attributes here, where statsmodels computes them.
    xnames: list[Hashable] = []  # noqa: RUF012
    ynames = ""
    row_labels = None

    def __init__(self, sample: Sample, specification: Specification | None, known_constant: int | None) -> None:
        self.sample = sample
        self.specification = specification
        self.known_constant = known_constant  # `k_constant`, kept for when the rows are gone

        self.endog = None if sample.removed else sample.endog
        self.exog = None if sample.removed else sample.exog
        self.orig_endog = self.endog
        self.orig_exog = self.exog
        self.xnames = self.labels
        self.ynames = sample.endog_name
        self.row_labels = sample.index
        self.const_idx = None
        self.given_frame: Frame | None = None  # the caller's own, which is neither copied nor saved
        self.subset: Columns | slice | None = None
        self.partitions: Any = None  # of a Dask frame, which stand for the rows and are not saved

    @property
    def frame(self) -> Frame:
        """The data given to ``from_formula``, as statsmodels' plots expect them."""
        if self.given_frame is None:
            raise UnavailableError("only a model made by from_formula, and not loaded from a file, has a frame")
        if self.subset is not None and isinstance(self.given_frame, pd.DataFrame):
            return self.given_frame.loc[self.subset]
        return self.given_frame

    @property
    def labels(self) -> list[Hashable]:
        """The labels of the coefficients."""
        if self.specification is None:
            return list(self.sample.labels)
        return self.specification.labels(self.sample)

    @cached_property
    def k_constant(self) -> int:
        """1 if some combination of the design's columns is constant, else 0."""
        sample = self.sample
        if self.known_constant is not None:
            return self.known_constant
        if sample.absorbed is not None:
            return 1
        if sample.removed or not sample.labels:
            return int("Intercept" in sample.labels)
        return int(whiten(sample.used(sample.exog)).spans_constant)


#: The constructors' arguments that a formula replaces.
FROM_THE_FORMULA = {"self", "endog", "exog", "instrument", "missing"}
#: The constructors' arguments that have a value for each row, and so go through the rows' mask.
BY_ROW = ("weights", "groups", "absorb", "censored", "event")

#: For each shared option: why a model that does not declare it refuses it, and which models take it.
REFUSALS = {
    "weights": ("its tests are derived for equally weighted observations", "QuantileRegression or HuberRegression"),
    "leverage_weights": (
        "it takes no weights, or resists outlying regressors without them",
        "MMRegression without it, or QuantileRegression or HuberRegression",
    ),
    "groups": ("its tests have no cluster-robust form", "QuantileRegression, HuberRegression or RankOneStep"),
    "absorb": (
        "its inference does not allow for many estimated fixed effects",
        "QuantileRegression or HuberRegression; or, for a few levels, C(name) in the formula",
    ),
    "instrument": ("it treats every regressor as exogenous", "HuberRegression, QuantileRegression or SignRegression"),
    "censored": ("it needs every response to be observed", "QuantileRegression"),
    "event": ("it needs every response to be observed", "QuantileRegression"),
}

F = TypeVar("F", bound=Callable[..., None])
M = TypeVar("M", bound="RobustModel")


class RobustModel(Model):
    """A statsmodels model over a checked sample. It never changes once built."""

    data: RobustData
    #: The shared options that it takes. The others are refused.
    _supports: tuple[str, ...] = ()
    #: Whether a plain ``pairwise`` is by max-t, with each transformed covariate at its own mean.
    _has_released_pairs = False
    #: Whether it has a fit for more columns than rows. Its other fits must then refuse them.
    _can_be_wide = False

    def __init__(
        self,
        endog: Columns | Sample,
        exog: Columns | None,
        missing: Missing,
        specification: Specification | None = None,
        leverage_weights: bool = False,
        **by_row: Any,
    ) -> None:
        _supported(type(self), by_row | {"leverage_weights": leverage_weights})
        sample = endog if isinstance(endog, Sample) else array_sample(endog, exog, missing, **by_row)
        if leverage_weights or not self._can_be_wide:
            sample.require_tall()
        if checks.flag("leverage_weights", leverage_weights):
            sample = with_leverage_weights(sample)
        _give_data(self, RobustData(sample, specification, known_constant=None))

    @classmethod
    def from_formula(
        cls, formula: str, data: Frame, subset: Columns | slice | None = None, missing: Missing = "drop", **options: Any
    ) -> Self:
        """Create a model from an R-style formula.

        Parameters
        ----------
        formula : str
            In patsy's syntax. It is run as Python code, so it must come from a trusted source.
        data : DataFrame or dict
            A pandas or Polars frame, or a dict of columns. The quantile and Huber models also take a Dask frame.
        subset : array_like, optional
            A boolean mask or index labels of the observations to use.
        missing : {"drop", "raise"}
            What to do with observations in which anything the model uses is missing.
        **options : dict
            The constructor's other arguments. ``weights``, ``groups`` and ``absorb`` may name columns.
            ``eval_env`` says where other names are looked up, as in statsmodels.

        Returns
        -------
        model
            The model, ready to ``fit``.
        """
        namespace = caller_namespace(options.pop("eval_env", None))
        options = _supported(cls, options)
        _refuse_unknown_options(cls, options)
        if is_dask(data):
            missing = checks.option("missing", missing, ("drop", "raise"))
            return cls._from_dask(formula, data, missing, namespace, options | {"subset": subset})
        by_row = cls._take_by_row(options)
        sample = formula_sample(cls._parse(formula), data, subset, missing, namespace, **by_row)
        model = cls(sample, None, **options)
        model.data.given_frame = data
        model.data.subset = subset
        return model

    @classmethod
    def _from_dask(cls, formula: str, data: Any, missing: Missing, namespace: Any, options: dict[str, Any]) -> Self:
        raise TypeError(
            f"{cls.__name__} needs all the data in memory: pass data.compute(), or use QuantileRegression or "
            "HuberRegression, which take a Dask frame"
        )

    @classmethod
    def _take_by_row(cls, options: dict[str, Any]) -> dict[str, Columns | None]:
        """Remove from the options those that have a value for each row."""
        return {name: options.pop(name) for name in BY_ROW if name in options}

    @classmethod
    def _parse(cls, formula: str) -> Formula:
        """The terms of a formula in this model's syntax."""
        return parse_formula(formula)

    @property
    def k_constant(self) -> int:
        """One if some combination of the design's columns is constant, else zero."""
        return self.data.k_constant

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> NDArray:
        """Evaluate the regression function at any coefficients.

        Parameters
        ----------
        params : array_like
            The coefficients.
        exog : array_like, optional
            A design; by default the model's own.

        Returns
        -------
        ndarray
            ``exog @ params``, without any absorbed effects.
        """
        if exog is None:
            exog = self.data.sample.require_rows().exog
        return np.asarray(exog, dtype=float) @ np.asarray(params)

    def __reduce__(self) -> saving.Reduced:
        return saving.reduce(self)

    def __copy__(self) -> Self:
        return encoding.shallow_copy(self)


def assemble(
    cls: type[M], sample: Sample, specification: Specification | None = None, k_constant: int | None = None
) -> M:
    """A model from parts that are already checked, without calling its constructor."""
    model = cls.__new__(cls)
    _give_data(model, RobustData(sample, specification, k_constant))
    return model


def without_rows(model: M, k_constant: int, n: int) -> M:
    """A copy of a model that has forgotten each of its n observations."""
    sample = model.data.sample
    specification = model.data.specification
    if specification is not None:
        specification = specification.without_rows()
    plain, extension = encoding.split(model)
    stripped = assemble(type(plain), sample.without_rows(), specification, k_constant)
    return extension.without_rows(n).apply(stripped)


def register_model(cls: type[RobustModel], tag: str) -> None:
    """Give a model class its tag in the saved format."""

    def to_state(model: RobustModel) -> State:
        data = model.data
        return {"sample": data.sample, "specification": data.specification, "k_constant": data.known_constant}

    def from_state(state: State) -> RobustModel:
        return assemble(cls, state["sample"], state["specification"], state["k_constant"])

    register_codec(cls, Codec(tag, ("sample", "specification", "k_constant"), to_state, from_state, extensible=True))


def _give_data(model: RobustModel, data: RobustData) -> None:
    """Stands in for statsmodels' constructor, which would check and copy the rows again."""
    sample = data.sample
    for values in (sample.endog, sample.exog, sample.weights, sample.groups, sample.instrument):
        if values is not None:
            values.flags.writeable = False

    model.data = data
    model.endog = data.endog
    model.exog = data.exog
    model.formula = sample.formula
    model.weights = None if sample.removed else sample.weights
    model.groups = None if sample.removed else sample.groups
    if sample.second_groups is not None and not sample.removed:
        model.groups = np.column_stack([model.groups, sample.second_groups])
    model._data_attr = []
    model._init_keys = []


def refusing_options(constructor: F) -> F:
    """Make a constructor give the reason when it is passed a shared option that its model does not declare."""

    @wraps(constructor)
    def checked(model: RobustModel, /, *args: Any, **options: Any) -> None:
        constructor(model, *args, **_supported(type(model), options))

    return cast(F, checked)


def _supported(cls: type[RobustModel], options: dict[str, Any]) -> dict[str, Any]:
    """The same options, less the shared ones that the model does not declare, which must be switched off."""
    undeclared = [name for name in options if name in REFUSALS and name not in cls._supports]
    for name in undeclared:
        if options[name] is not None and options[name] is not False:
            reason, others = REFUSALS[name]
            raise TypeError(f"{cls.__name__} does not take {name!r}, because {reason}: use {others}")
    return {name: value for name, value in options.items() if name not in undeclared}


def _refuse_unknown_options(cls: type[RobustModel], options: dict[str, Any]) -> None:
    parameters = inspect.signature(cls.__init__).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return  # a subclass that passes them on, to a constructor that will refuse them
    known = parameters.keys() - FROM_THE_FORMULA - (REFUSALS.keys() - set(cls._supports))
    unknown = [name for name in options if name not in known]
    if unknown:
        takes = ", ".join(["subset", "missing", *sorted(known)])
        raise TypeError(f"{cls.__name__}.from_formula got an unexpected keyword {unknown[0]!r}; it takes {takes}")
