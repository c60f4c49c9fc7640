"""What every method of inference takes and gives: coefficients, hypotheses, tests, and a memo of costly values."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.caveats import Caveat, emit
from robustreg.formula.hypotheses import read_hypothesis
from robustreg.formula.terms import TermHypothesis
from robustreg.inference.covariance import wald_statistic
from robustreg.inference.draws import is_at_floor
from robustreg.inference.intervals import IntervalSet
from robustreg.solvers.whitening import ColumnSpace, independent_rows


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Parameters
    ----------
    statistic : float
        The test statistic.
    pvalue : float
        The chance, under the null hypothesis, of a statistic at least as extreme.
    df : int
        The number of independent restrictions.
    method : str
        The test, and whether its p-value is exact, Monte Carlo, asymptotic or found by search.
    null : str
        The hypothesis tested.
    least_pvalue : float
        The least p-value that a Monte Carlo test's draws can give, which prints as a bound; else zero.
    """

    statistic: float
    pvalue: float
    df: int
    method: str
    null: str
    least_pvalue: float = field(default=0.0, kw_only=True)

    def __repr__(self) -> str:
        pvalue = f"= {self.pvalue:.4g}"
        if is_at_floor(self.pvalue, self.least_pvalue):
            pvalue = f"<= {self.least_pvalue:.4g} (no replication was as extreme)"
        figures = f"statistic = {self.statistic:.6g}, df = {self.df}, p-value {pvalue}"
        return f"{self.method}\nH0: {self.null}\n{figures}"

    def _repr_html_(self) -> str:
        return (
            f'<pre style="white-space:pre-wrap" class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'
        )


@dataclass
class Restriction:
    """The hypothesis ``matrix @ b = values`` about the coefficients b, which have these `names`."""

    matrix: NDArray
    values: NDArray
    names: list[str]

    @classmethod
    def parse(cls, hypothesis: object, names: list[str]) -> Restriction:
        """From any of the ways in which a user can write it."""
        matrix, values = read_hypothesis(hypothesis, names)
        return cls(matrix, values, names)

    @classmethod
    def zero(cls, functions: NDArray, names: list[str]) -> Restriction:
        """That each of some linear functions is zero."""
        return cls(functions, np.zeros(len(functions)), names)

    @property
    def count(self) -> int:
        """The number of equations."""
        return len(self.matrix)

    def independent(self) -> Restriction:
        """The same hypothesis without the equations that follow from the others."""
        keep = independent_rows(self.matrix)
        with_values = np.column_stack([self.matrix, self.values])
        if len(independent_rows(with_values)) > len(keep):
            raise ValueError(f"the restrictions contradict each other: {self}")
        return Restriction(self.matrix[keep], self.values[keep], self.names)

    def describe(self, row: int) -> str:
        """One equation in words."""
        value = self.values[row] + 0.0  # which turns -0 into 0
        return f"{self.describe_function(row)} = {value:.10g}"

    def describe_function(self, row: int) -> str:
        """The left side of one equation in words."""
        text = ""
        for weight, name in zip(self.matrix[row], self.names):
            if weight == 0:
                continue
            if text:
                text += " - " if weight < 0 else " + "
            elif weight < 0:
                text = "-"
            text += name if abs(weight) == 1 else f"{abs(weight):.6g} * {name}"
        return text or "0"

    def __str__(self) -> str:
        return ", ".join(self.describe(row) for row in range(self.count))


#: A message lists this many coefficients.
NAMES_SHOWN = 20


@dataclass
class Coefficients:
    """The estimates of a fit."""

    values: NDArray
    labels: Sequence[Hashable]
    space: ColumnSpace

    @property
    def count(self) -> int:
        """How many there are."""
        return len(self.values)

    @property
    def names(self) -> list[str]:
        """The labels as text."""
        return [str(label) for label in self.labels]

    @property
    def each(self) -> NDArray:
        """The linear functions that pick out each coefficient."""
        return np.eye(self.count)

    @property
    def reported(self) -> NDArray:
        """NaN for a coefficient that the estimator does not identify. That of a redundant column is zero."""
        return np.where(self.space.unidentified, np.nan, self.values)

    @property
    def estimable_values(self) -> NDArray:
        """NaN for a coefficient that the data do not determine."""
        return np.where(self.space.estimable(self.each), self.values, np.nan)

    @property
    def whitened(self) -> NDArray:
        """The values in the design's whitened coordinates."""
        space = self.space
        return np.linalg.solve(space.transform[space.kept], space.recentre(self.values)[space.kept])

    def position(self, name: Hashable) -> int:
        """The position of a coefficient given by name or by position."""
        if str(name) in self.names:
            return self.names.index(str(name))
        if isinstance(name, int | np.integer) and 0 <= name < self.count:
            return int(name)
        raise ValueError(f"no coefficient is named {name!r}; the names are {checks.listing(self.names, NAMES_SHOWN)}")

    def restriction(self, hypothesis: object) -> Restriction:
        """Read a user's hypothesis, which the data must be able to decide."""
        restriction = Restriction.parse(hypothesis, self.names)
        estimable = self.space.estimable(restriction.matrix)
        if not estimable.all():
            raise ValueError(
                f"the restriction {restriction.describe(int(estimable.argmin()))} is not estimable: the design has "
                "dependent columns or the quantile is censored, and the data do not determine this combination"
            )
        return restriction

    def wald_statistic(self, restriction: Restriction, root: NDArray) -> float:
        """Wald's statistic, where ``root @ root.T`` is the covariance of the restricted functions."""
        effect = restriction.matrix @ self.values - restriction.values
        statistic = wald_statistic(effect, root)
        if np.isnan(statistic):
            raise ValueError(f"no Wald test of {restriction}: its estimated covariance is singular")
        return statistic


T = TypeVar("T")

#: The tag of every `Entry`.
TAGS: set[str] = set()


@dataclass(frozen=True)
class Entry(Generic[T]):
    """A kind of value that a `Memo` keeps. The tag is part of the saved format; the Python name is not.

    A value holds no rows, and is made of numbers, arrays, containers and records that can be saved.
    """

    tag: str

    def __post_init__(self) -> None:
        TAGS.add(self.tag)


@dataclass
class Memo:
    """Costly values, and the warnings already given. Both are saved with the result."""

    values: dict[tuple[Hashable, ...], Any] = field(default_factory=dict)  # by tag and arguments
    warned: list[Caveat] = field(default_factory=list)

    def get(self, entry: Entry[T], compute: Callable[[], T], *arguments: Hashable) -> T:
        """The value of `entry` for these arguments, computed only the first time."""
        key = (entry.tag, *arguments)
        if key not in self.values:
            self.values[key] = compute()
        return self.values[key]

    def warn_once(self, caveats: Iterable[Caveat]) -> None:
        """Warn of each caveat that is new to the user."""
        for found in caveats:
            if found not in self.warned:
                emit(found)
                self.warned.append(found)

    def copy(self) -> Memo:
        """A memo that grows apart from this one."""
        return Memo(dict(self.values), list(self.warned))

    def replace(self, entry: Entry[T], change: Callable[[T], T]) -> None:
        """Change the value of an entry that has no arguments, if it has been computed."""
        key = (entry.tag,)
        if key in self.values:
            self.values[key] = change(self.values[key])


class Lazy(Generic[T]):
    """A value made from the rows, and so never saved: given by ``fit``, or else computed on first call."""

    def __init__(self, compute: Callable[[], T], value: T | None = None) -> None:
        self._compute = compute
        self._value = value

    def __call__(self) -> T:
        if self._value is None:
            self._value = self._compute()
        return self._value


@dataclass
class TermTests:
    """A test for each term. One that is not estimable has no degrees of freedom, and NaN."""

    names: list[str]
    df: NDArray
    statistics: NDArray
    pvalues: NDArray


#: Its argument is the table's type.
TERM_TESTS: Entry[TermTests] = Entry("term tests")


@dataclass
class Intervals:
    """Confidence intervals for some linear functions of the coefficients."""

    ends: NDArray  # a row (lower, upper) for each function
    certified: NDArray | None = None  # False for one found by search; None if the method never searches


@dataclass
class Tests:
    """The statistics and p-values of several tests."""

    statistics: NDArray
    pvalues: NDArray


class Simultaneous(NamedTuple):
    """For several functions together."""

    ends: NDArray
    pvalues: NDArray  # for each being zero: the alpha at which its interval would end there


class Inference(ABC):
    """Tests and intervals for the coefficients of one fit. `pvalues` and the intervals always agree."""

    #: How the intervals are made, in words.
    method: str
    #: Whether they hold their level at any sample size.
    is_exact = False
    #: The floor of `pvalues`, if they are from Monte Carlo draws.
    least_pvalue = 0.0
    #: That of the tests in tables.
    least_test_pvalue = 0.0
    #: Whether it has `inverted_drops`.
    inverts_drops = False
    #: How intervals are made to hold together.
    simultaneous_method = "by Bonferroni's bound"

    def __init__(self, coefficients: Coefficients, memo: Memo) -> None:
        self.coefficients = coefficients
        self.memo = memo

    @abstractmethod
    def pvalues(self) -> NDArray:
        """For each coefficient being zero."""

    @abstractmethod
    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        """For each row of `functions` times the coefficients."""

    def coefficient_intervals(self, alpha: float) -> Intervals:
        """For each coefficient."""
        return self.intervals(self.coefficients.each, alpha)

    def uniform_coefficient_intervals(self, chosen: NDArray, alpha: float) -> NDArray:
        """The ends for some coefficients, which hold together."""
        return self.coefficient_intervals(alpha / len(chosen)).ends[chosen]

    @abstractmethod
    def test(self, restriction: Restriction) -> HypothesisTest:
        """The model's own test of independent, estimable restrictions."""

    @abstractmethod
    def caveats(self, alpha: float) -> list[Caveat]:
        """What qualifies the table of coefficients at this level, whatever else has been asked before."""

    def memo_without_rows(self) -> Memo:
        """A copy of the memo for a result that has no rows."""
        return self.memo.copy()

    # For analysis-of-variance tables and pairwise comparisons

    @property
    def test_method(self) -> str:
        """How their tests work, in words."""
        raise NotImplementedError

    def test_term(self, name: str, directions: NDArray) -> HypothesisTest:
        """Test that the whitened coefficients are zero along the rows of `directions`."""
        raise NotImplementedError

    def test_singly(self, functions: NDArray) -> Tests:
        """Test that each linear function, on its own, is zero."""
        tests = [self.test(Restriction.zero(function[None], self.coefficients.names)) for function in functions]
        return Tests(np.array([test.statistic for test in tests]), np.array([test.pvalue for test in tests]))

    def pvalues_of(self, functions: NDArray) -> NDArray:
        """For each being zero, by the method of `intervals`."""
        return self.test_singly(functions).pvalues

    def uniform_intervals(self, functions: NDArray, alpha: float) -> Intervals:
        """Intervals that hold all together with probability ``1 - alpha``."""
        return self.intervals(functions, alpha / max(len(functions), 1))

    def simultaneous(self, functions: NDArray, alpha: float, own_pvalues: NDArray) -> Simultaneous:
        """Those intervals, and the p-values that agree with them. `own_pvalues` are those of `pvalues_of`."""
        return Simultaneous(self.uniform_intervals(functions, alpha).ends, np.minimum(own_pvalues * len(functions), 1))

    def inverted_drops(self, functions: NDArray, alpha: float) -> NDArray:
        """The ends and the p-values of `simultaneous`, from drops in the loss."""
        raise NotImplementedError

    def project(
        self, function: Callable[[NDArray], float], denominator: NDArray | None, alpha: float
    ) -> tuple[IntervalSet, str] | None:
        """The range of any function over a joint confidence set, and its method; None if there is no such set.

        A ratio has an affine `denominator`, whose constant comes last.
        """
        return None

    def test_terms(self, hypotheses: list[TermHypothesis], *, whole_terms: bool) -> TermTests:
        """Test what is estimable of each term; with `whole_terms`, only those that are wholly estimable."""
        df = np.zeros(len(hypotheses), dtype=int)
        statistics, pvalues = np.full((2, len(hypotheses)), np.nan)
        for term, hypothesis in enumerate(hypotheses):
            pair = self.nested_models(hypothesis, whole_terms)
            if pair is not None:
                test = self.test_term(hypothesis.name, self.term_directions(*pair))
                df[term] = test.df
                statistics[term] = test.statistic
                pvalues[term] = test.pvalue
        return TermTests([hypothesis.name for hypothesis in hypotheses], df, statistics, pvalues)

    def nested_models(self, hypothesis: TermHypothesis, whole_terms: bool) -> tuple[NDArray, NDArray] | None:
        """The restrictions of a term's larger and null models, as far as the data can tell them apart."""
        space = self.coefficients.space
        larger = space.estimable_part(hypothesis.larger)
        null = space.estimable_part(hypothesis.null)
        if len(null) <= len(larger):
            return None
        # What censoring hides is often a term's largest effect, so the rest must not pass for the whole.
        if (whole_terms or space.unidentified.any()) and not space.estimable(hypothesis.null).all():
            return None
        return larger, null

    def term_directions(self, larger: NDArray, null: NDArray) -> NDArray:
        """The part of the null model's restrictions that is orthogonal, in the design, to the larger model's.

        For least squares that is the larger model's own estimate of the term.
        """
        whiten = self.coefficients.space.whiten_functions
        return orthogonal_part(whiten(null), whiten(larger))


def orthogonal_part(rows: NDArray, inner: NDArray) -> NDArray:
    """Orthonormal rows that span what these independent ones add to some `inner` ones of their span."""
    rows, inner = _orthonormal(rows), _orthonormal(inner)
    beyond = rows - rows @ inner.T @ inner
    return np.linalg.svd(beyond, full_matrices=False)[2][: len(rows) - len(inner)]


def _orthonormal(functions: NDArray) -> NDArray:
    """Orthonormal rows with the span of these independent ones."""
    unit = functions / np.linalg.norm(functions, axis=1, keepdims=True)
    return np.linalg.qr(unit.T)[0].T
