"""Quantile regression for a censored response: Powell's for known limits, and Peng and Huang's for survival times.

Neither has a usable sandwich. Each draw of the weighted bootstrap solves the whole problem again, and so chooses
again which observations are inside the limits, or at risk.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.weights import fill_exponential
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.inference.control_variates import Spread
from robustreg.inference.covariance import Covariance, Student
from robustreg.inference.draws import Draws
from robustreg.inference.information import heavy_ties
from robustreg.inference.solution import Clusters, Units
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.quantile.refits import LABEL, AnyFit, Resampled, coefficients_of, plain_spread, row_weights
from robustreg.solvers.lad import DerivedFit, QuantileProblem
from robustreg.solvers.powell import PowellFit, PowellProblem
from robustreg.solvers.survival import Path, SurvivalProblem
from robustreg.solvers.vertex import residuals
from robustreg.solvers.whitening import ColumnSpace, weighted_gram

#: The relative weight, in the measures of leverage, of a row that says nothing of the quantile.
UNINFORMATIVE = 1e-12
#: A block of draws goes through about this many rows, and has a number of draws within this range.
BLOCK_ROWS = 50_000
BLOCK_RANGE = (1, 50)

# These are set by benchmarks/validity_sections/censoring.py.

#: With m rows inside the limits, a standard error has this many times sqrt(m p q (1 - q)) degrees of freedom.
POWELL_DF = 2.0
#: A fitted quantile is clear of its limits at this many standard errors.
CLEAR = 2.0
#: A coefficient is barely identified if the observations that are clear hold under this share of its information,
LEAST_CLEAR_SHARE = 0.25
#: or if they are fewer than this for each coefficient, on the thinner side of the quantile.
FEWEST_CLEAR = 3
#: With survival times, it is so if this share of the draws do not identify it.
MOST_LOST = 0.05
#: The grid of a draw. Its bias is the same in all of them, and so it can be coarse.
DRAW_STEP = 0.02


@dataclass(frozen=True, kw_only=True)
class CensoredEstimate(LADEstimate):
    n_censored: int
    n_inside: int | None  # with limits: the observations whose fitted quantile is inside them

    tie_rule = "one of the minimisers"

    @property
    def has_t_distribution(self) -> bool:
        return True

    @property
    def estimator_name(self) -> str:
        return f"Censored quantile regression ({'Peng and Huang 2008' if self.n_inside is None else 'Powell 1986'})"

    @property
    def tests_by_drop(self) -> bool:
        return False


class Redrawn(Resampled):
    """A censored fit, whose only covariance is that of its refits. `informing` marks the rows that determine it."""

    def __init__(self, fit: DerivedFit, space: ColumnSpace, informing: NDArray, names: list[str], draws: Draws) -> None:
        problem = fit.problem
        units = Units(problem.design, problem.row_weights**2 * np.where(informing, 1, UNINFORMATIVE))
        super().__init__(fit, problem.design, units, _no_influence, draws, draws_as_needed=False)
        self.space = space
        self._names = np.array(names, dtype=object)

    @abstractmethod
    def moves(self, clusters: Clusters) -> NDArray:
        """Of the whitened coefficients, in each draw."""

    @abstractmethod
    def check_covariance(self, covariance: Covariance, clusters: Clusters) -> list[Caveat]:
        """A warning, if the draws show that the quantile is barely identified."""

    def spread(self, clusters: Clusters) -> Spread:
        return plain_spread(self.moves(clusters))

    def bootstrap(self, clusters: Clusters) -> Covariance:
        covariance = super().bootstrap(clusters)
        return replace(covariance, caveats=self.check_covariance(covariance, clusters))

    def _identified(self) -> tuple[NDArray, NDArray]:
        """The names of such coefficients, and each as a function of the whitened ones."""
        each = np.eye(len(self._names))
        estimable = self.space.estimable(each)
        return self._names[estimable], self.space.whiten_functions(each[estimable])


def _no_influence() -> NDArray:
    raise NotImplementedError("the covariances that need it are refused at fit")


def _drawn(problem: QuantileProblem, clusters: Clusters, draws: Draws, refit: Callable[[NDArray], Any]) -> list[Any]:
    """What `refit` gives for each block of the rows' weights. The weights are the same at every quantile."""
    n_units = problem.n if clusters is None else int(clusters.max()) + 1
    work = partial(_refit_block, refit, n_units, clusters, problem.weights)
    return list(draws.map(work, int(np.clip(BLOCK_ROWS // problem.n, *BLOCK_RANGE)), LABEL))


def _refit_block(
    refit: Callable[[NDArray], Any],
    n_units: int,
    clusters: Clusters,
    given: NDArray | None,
    rng: np.random.Generator,
    count: int,
) -> Any:
    unit_weights = np.empty((count, n_units))
    fill_exponential(rng, unit_weights)
    return refit(row_weights(unit_weights, clusters, given))


def _key(clusters: Clusters) -> int | None:
    return None if clusters is None else hash(clusters.tobytes())


class CensoredProblems(Problems):
    """What the two estimators share."""

    has_control_variates = False

    def __init__(self, sample: Sample, seed: int) -> None:
        super().__init__(sample, None, seed)

    @abstractmethod
    def space_of(self, fit: AnyFit) -> ColumnSpace:
        """The design's, with the directions that the fit does not identify."""

    def joint_terms(self, estimates: Sequence[LADEstimate]) -> NDArray:
        """From the refits themselves. With two-way clusters it is the sum over the ways."""
        ways: list[Clusters] = [*self.sample.clusterings()] or [None]
        stacks: list[list[NDArray]] = [[] for _ in ways]
        for estimate in estimates:
            solution = self.solution(estimate)
            assert isinstance(solution, Redrawn)
            for stack, clusters in zip(stacks, ways):
                stack.append(solution.moves(clusters))
        return sum((plain_spread(np.hstack(stack)).covariance for stack in stacks), start=np.zeros(()))

    def outer_ends(self, design: NDArray, quantiles: tuple[float, float]) -> NDArray:
        """An end that is not identified is infinite."""
        ends = []
        for q, beyond in zip(quantiles, (-np.inf, np.inf)):
            fit = self.solve(q)
            ends.append(
                np.where(self.space_of(fit).estimable(design), design @ coefficients_of(fit, self.design), beyond)
            )
        return np.column_stack(ends)

    def _unidentified_names(self, fit: AnyFit) -> list[str]:
        return [name for name, is_lost in zip(self.sample.names, self.space_of(fit).unidentified) if is_lost]

    def _check_ties(self, fit: AnyFit, resid: NDArray) -> list[Caveat]:
        """`resid` are those of the observations that determine the fit."""
        tied = heavy_ties(resid, fit.problem.p, fit.problem.q)
        name = self.sample.endog_name
        return [caveat("ties", "by hand", count=tied, n=fit.problem.n, name=name, where="lie on the fit")] * bool(tied)


class PowellProblems(CensoredProblems):
    """For a sample that has limits."""

    def __init__(self, sample: Sample, seed: int) -> None:
        super().__init__(sample, seed)
        self.known_moves: dict[tuple[float, int | None], NDArray] = {}  # by quantile and clusters

    @cached_property
    def _limits(self) -> NDArray:
        assert self.sample.limits is not None
        return np.ascontiguousarray(self.sample.used(self.sample.limits.by_row(len(self.sample.endog))).T)

    def _problem(self, q: float) -> PowellProblem:
        return PowellProblem(QuantileProblem(self.design, self.y, q, self.weights), *self._limits)

    def solve(self, q: float, neighbour: AnyFit | None = None) -> PowellFit:
        return self._problem(q).solve()

    def space_of(self, fit: AnyFit) -> ColumnSpace:
        assert isinstance(fit, PowellFit)
        return self.design.space.not_identifying(fit.unidentified)

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> Redrawn:
        assert isinstance(fit, PowellFit)
        return _RedrawnPowell(fit, self, draws)

    def check(self, fit: AnyFit) -> list[Caveat]:
        assert isinstance(fit, PowellFit)
        caveats = self._check_ties(fit, fit.resid[fit.inside])
        if names := self._unidentified_names(fit):
            counts = {"count": int(fit.inside.sum()), "n": fit.problem.n}
            caveats.append(caveat("beyond-limits", _side_to_move(fit), q=fit.problem.q, names=names, **counts))
        return caveats

    def estimate(self, fit: AnyFit, **shared: Any) -> CensoredEstimate:
        assert isinstance(fit, PowellFit)
        n_censored = int(self.sample.is_censored().sum())
        return CensoredEstimate(
            **shared, n_dithers=1, sad=2 * fit.loss, n_censored=n_censored, n_inside=int(fit.inside.sum())
        )

    def constant_sad(self, estimate: LADEstimate) -> float:
        return 2 * self._problem(estimate.q).constant_loss()


def _side_to_move(fit: PowellFit) -> str:
    """The quantiles that more observations identify."""
    fitted = fit.problem.y - fit.resid
    is_low = fitted - fit.censored.lower < fit.censored.upper - fitted
    deciding = is_low if fit.inside.all() else is_low[~fit.inside]
    return "higher" if deciding.mean() >= 0.5 else "lower"


class _RedrawnPowell(Redrawn):
    fit: PowellFit

    def __init__(self, fit: PowellFit, problems: PowellProblems, draws: Draws) -> None:
        super().__init__(fit, problems.space_of(fit), fit.inside, problems.sample.names, draws)
        self._known = problems.known_moves

    def moves(self, clusters: Clusters) -> NDArray:
        problem = self.fit.problem
        key = (problem.q, _key(clusters))
        if not self.fit.inside.any():
            return np.zeros((self.draws.n_draws, problem.p))
        if key not in self._known:
            self._known[key] = np.vstack(_drawn(problem, clusters, self.draws, self.fit.refits))
        return self._known[key]

    def extra_noise(self, n_units: int) -> float:
        return max(super().extra_noise(n_units), 1 / self._df)

    def bootstrap(self, clusters: Clusters) -> Covariance:
        return replace(super().bootstrap(clusters), law=Student(self._df))

    @property
    def _df(self) -> int:
        """The spread of the refits rests on the few rows that are near the fit, and inside the limits."""
        problem = self.fit.problem
        return max(round(POWELL_DF * np.sqrt(self.fit.inside.sum() * problem.p * problem.q * (1 - problem.q))), 1)

    def check_covariance(self, covariance: Covariance, clusters: Clusters) -> list[Caveat]:
        fit = self.fit
        problem = fit.problem
        names, functions = self._identified()
        if not len(names):
            return []

        z = problem.design.z
        fitted = problem.y - fit.resid
        room = np.minimum(fitted - fit.censored.lower, fit.censored.upper - fitted)
        is_clear = fit.inside & (room > CLEAR * np.linalg.norm(z @ covariance.root, axis=1))

        def variances(rows: NDArray) -> NDArray:
            gram = weighted_gram(z, problem.row_weights * np.where(rows, 1, UNINFORMATIVE))
            return np.einsum("ij,ji->i", functions, np.linalg.solve(gram, functions.T))

        barely = variances(fit.inside) < LEAST_CLEAR_SHARE * variances(is_clear)
        barely |= is_clear.sum() * min(problem.q, 1 - problem.q) < FEWEST_CLEAR * problem.p and not is_clear.all()
        if not barely.any():
            return []
        counts = {"count": int(is_clear.sum()), "n": problem.n}
        return [caveat("near-limits", _side_to_move(fit), q=problem.q, names=names[barely].tolist(), **counts)]


@dataclass(kw_only=True)
class SurvivalFit(DerivedFit):
    """One quantile of a walk."""

    lost: NDArray  # the whitened directions that are not identified
    highest: float  # if there are any: the last quantile of the grid that has none


@dataclass
class SurvivalDraws:
    """The refits at one quantile."""

    whitened: NDArray  # one in each row
    lost: NDArray  # for each coefficient, the share of them that do not identify it


class SurvivalProblems(CensoredProblems):
    """For a sample that has events. One walk, and one for each draw, serves all the rising `quantiles`."""

    def __init__(self, sample: Sample, seed: int, quantiles: Sequence[float]) -> None:
        super().__init__(sample, seed)
        self._quantiles = list(quantiles)
        self._known_draws: dict[int | None, list[SurvivalDraws]] = {}  # by clusters

    @cached_property
    def event(self) -> NDArray:
        """Whether each time is an event's."""
        return ~self.sample.is_censored()

    @cached_property
    def _problem(self) -> SurvivalProblem:
        return SurvivalProblem(self.design, self.y, self.event)

    @cached_property
    def _path(self) -> Path:
        return self._walk(self._quantiles)

    def _walk(self, quantiles: list[float]) -> Path:
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return self._problem.solve(self._problem.walker(), weights, np.array(quantiles), self._problem.step)

    def solve(self, q: float, neighbour: AnyFit | None = None) -> SurvivalFit:
        path, place = (self._path, self._quantiles.index(q)) if q in self._quantiles else (self._walk([q]), 0)
        centred = self.design.space.transform @ path.whitened[place]
        resid = residuals(self.design, self.y, centred)
        resid[np.abs(resid) <= self._problem.rounding] = 0
        problem = QuantileProblem(self.design, self.y, q, self.weights)
        return SurvivalFit(
            problem=problem, centred=centred, resid=resid, unique=True, lost=path.lost[place], highest=path.highest
        )

    def space_of(self, fit: AnyFit) -> ColumnSpace:
        assert isinstance(fit, SurvivalFit)
        return self.design.space.not_identifying(fit.lost)

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> Redrawn:
        assert isinstance(fit, SurvivalFit)
        return _RedrawnSurvival(fit, self, draws)

    def check(self, fit: AnyFit) -> list[Caveat]:
        assert isinstance(fit, SurvivalFit)
        caveats = self._check_ties(fit, fit.resid[self.event])
        if names := self._unidentified_names(fit):
            highest = np.floor(fit.highest * 1000) / 1000
            advice = "lower" if highest > self._problem.step else "merge"
            caveats.append(caveat("beyond-follow-up", advice, q=fit.problem.q, names=names, highest=highest))
        return caveats

    def estimate(self, fit: AnyFit, **shared: Any) -> CensoredEstimate:
        return CensoredEstimate(**shared, n_dithers=1, sad=np.nan, n_censored=int(np.sum(~self.event)), n_inside=None)

    def constant_sad(self, estimate: LADEstimate) -> float:
        return np.nan

    def draws_at(self, fit: SurvivalFit, clusters: Clusters, draws: Draws) -> SurvivalDraws:
        """The refits of one of the quantiles."""
        key = _key(clusters)
        if key not in self._known_draws:
            refit = partial(_survival_refits, self._problem, np.array(self._quantiles))
            whitened, lost = map(np.concatenate, zip(*_drawn(fit.problem, clusters, draws, refit)))
            self._known_draws[key] = list(map(SurvivalDraws, whitened.swapaxes(0, 1), lost.mean(axis=0)))
        return self._known_draws[key][self._quantiles.index(fit.problem.q)]


def _survival_refits(problem: SurvivalProblem, quantiles: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """By draw and quantile: the whitened coefficients, and whether each coefficient is not identified."""
    walker = problem.walker()
    space = problem.design.space
    paths = [problem.solve(walker, each, quantiles, DRAW_STEP) for each in weights]
    lost = [[space.not_identifying(directions).unidentified for directions in path.lost] for path in paths]
    return np.array([path.whitened for path in paths]), np.array(lost)


class _RedrawnSurvival(Redrawn):
    def __init__(self, fit: SurvivalFit, problems: SurvivalProblems, draws: Draws) -> None:
        super().__init__(fit, problems.space_of(fit), problems.event, problems.sample.names, draws)
        self._draws_at = partial(problems.draws_at, fit)

    def moves(self, clusters: Clusters) -> NDArray:
        return self._draws_at(clusters, self.draws).whitened

    def bootstrap(self, clusters: Clusters) -> Covariance:
        """A small group has still fewer events, so even the plain bootstrap allows for their leverage."""
        return self.corrected(super().bootstrap(clusters), clusters)

    def jackknife(self, clusters: Clusters) -> Covariance:
        return self.bootstrap(clusters)

    def check_covariance(self, covariance: Covariance, clusters: Clusters) -> list[Caveat]:
        lost = self._draws_at(clusters, self.draws).lost
        barely = (lost > MOST_LOST) & self.space.estimable(np.eye(len(lost)))
        if not barely.any():
            return []
        names = self._names[barely].tolist()
        return [caveat("near-follow-up", q=self.fit.problem.q, names=names, share=lost[barely].max())]
