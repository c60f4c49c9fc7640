"""``test_equal``: what it compares, and the level at which the confidence regions part (Torrès 1995, section 1.2.2).

Each piece has its own `functions`: the linear functions of its coefficients that should be equal.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.data import checks
from robustreg.inference.interface import NAMES_SHOWN, Restriction
from robustreg.split.combination import Combination, Outcome, combine
from robustreg.split.maximin import touching_point
from robustreg.split.pieces import LinearPiece, Piece, SignPiece, f_critical, log_f_tail

#: Pieces whose log levels differ by less than this decide together.
SAME_HEIGHT = 1e-5
#: Regions that meet at a level this close to one have the p-value one.
NEAR_ONE = 1e-12
#: Logs of the levels tried in turn for one at which ellipsoids meet. The last is near underflow.
LOG_LEVELS = (-3, -10, -40, -160, -680)
#: The log of the level at which they part is located to this.
LOG_LEVEL_PRECISION = 1e-10
#: The convex program is solved to rounding, since a root is sought in its value.
SLSQP_OPTIONS = {"ftol": 1e-14, "maxiter": 1000}
#: SLSQP's statuses for success, and for no descent left within rounding.
SLSQP_SOLVED = (0, 8)
#: The level is divided by this until sign sets meet.
SIGN_LEVEL_STEP = 4
#: The level at which they part is bracketed within this ratio.
SIGN_LEVEL_RATIO = 1.001
#: Their p-value keeps this many decimals, which makes ``1 - NEAR_ONE`` one.
SIGN_DECIMALS = 11


class Compared(NamedTuple):
    """The quantities that should be the same in some subsamples."""

    members: list[int]  # those subsamples' positions
    functions: list[NDArray]  # for each, of its own coefficients
    null: str  # the hypothesis in words
    quantities: list[str]  # the name of each

    @property
    def size(self) -> int:
        """The number of quantities."""
        return len(self.functions[0])


def read_compared(request: object, pieces: Sequence[Piece], subsamples: list[str], names: list[str]) -> Compared:
    """From the user's `request`, given the names of the subsamples and of the coefficients."""
    if request is None:
        request = _shared_coefficients(pieces, len(names))
    if isinstance(request, Mapping):
        return _own_for_each(request, pieces, subsamples, names)
    return _same_for_all(request, pieces, subsamples, names)


def _shared_coefficients(pieces: Sequence[Piece], count: int) -> NDArray:
    shared = set.intersection(*(set(piece.columns) for piece in pieces))
    if not shared:
        raise ValueError("the subsamples share no coefficient: say in names what to compare")
    return np.eye(count)[sorted(shared)]


def _same_for_all(request: object, pieces: Sequence[Piece], subsamples: list[str], names: list[str]) -> Compared:
    """In every subsample that has all the coefficients involved."""
    parsed = Restriction.parse(request, names)
    members = []
    functions = []
    for member, piece in enumerate(pieces):
        if not np.delete(parsed.matrix, piece.columns, axis=1).any():
            members.append(member)
            functions.append(parsed.matrix[:, piece.columns])

    if members:
        _require_plain_functions(parsed)
    _require_counterparts(functions)
    where = checks.listing([subsamples[member] for member in members])
    return Compared(members, functions, f"{_in_words(parsed)}: the same in subsamples {where}", _each_in_words(parsed))


def read_own_hypotheses(
    request: Mapping, pieces: Sequence[Piece], subsamples: list[str], names: list[str]
) -> dict[int, Restriction]:
    """By the position of each subsample that the request names, a restriction on its own coefficients."""
    if not isinstance(request, Mapping) or not request:
        raise TypeError(f"give a dict of hypotheses by subsample, as in {{{subsamples[0]!r}: '{names[-1]} = 0'}}")
    given = {str(subsample): hypothesis for subsample, hypothesis in request.items()}
    unknown = [subsample for subsample in given if subsample not in subsamples]
    if unknown:
        known = checks.listing(subsamples, NAMES_SHOWN)
        raise ValueError(f"no subsample is named {unknown[0]!r}; the names are {known}")

    own = {}
    for member, subsample in enumerate(subsamples):
        if subsample in given:
            own[member] = Restriction.parse(given[subsample], [names[column] for column in pieces[member].columns])
    return own


def _own_for_each(request: Mapping, pieces: Sequence[Piece], subsamples: list[str], names: list[str]) -> Compared:
    own = read_own_hypotheses(request, pieces, subsamples, names)
    for parsed in own.values():
        _require_plain_functions(parsed)
    functions = [parsed.matrix for parsed in own.values()]
    _require_counterparts(functions)

    sides = [f"({_in_words(parsed)}) in {subsamples[member]}" for member, parsed in own.items()]
    quantities = [" = ".join(dict.fromkeys(words)) for words in zip(*map(_each_in_words, own.values()))]
    return Compared(list(own), functions, " = ".join(sides), quantities)


def _require_plain_functions(parsed: Restriction) -> None:
    if parsed.values.any() or parsed.independent().count < parsed.count:
        raise ValueError("names must be independent linear combinations of coefficients, without constants")


def _require_counterparts(functions: list[NDArray]) -> None:
    sizes = {len(own) for own in functions}
    if len(functions) < 2 or len(sizes) > 1:
        raise ValueError("names must give two or more subsamples the same number of quantities to compare")


def _in_words(parsed: Restriction) -> str:
    return ", ".join(_each_in_words(parsed))


def _each_in_words(parsed: Restriction) -> list[str]:
    return [parsed.describe_function(number) for number in range(parsed.count)]


def overlap(ends: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """The lower and upper ends that the pieces' intervals share. Where they do not meet, the ends cross."""
    lower, upper = np.moveaxis(np.array(ends), -1, 0)
    return lower.max(axis=0), upper.min(axis=0)


def box_test(pieces: Sequence[LinearPiece], functions: Sequence[NDArray], combination: Combination) -> Outcome:
    """Boxes of Bonferroni t intervals part when one of their sides does (section 1.2.2.3).

    The statistic is t squared there.
    """
    df = np.array([piece.df for piece in pieces])
    centres = np.array([own @ piece.coef for piece, own in zip(pieces, functions)])
    errors = np.array([piece.errors(own) for piece, own in zip(pieces, functions)])
    multiplicity = np.array([box_multiplicity(piece, own) for piece, own in zip(pieces, functions)])

    sides = []
    for side_centres, side_errors in zip(centres.T, errors.T):
        point = touching_point(side_centres, side_errors, df, combination, multiplicity)
        squares = ((side_centres - point) / side_errors) ** 2
        log_pvalues = np.minimum(log_f_tail(squares, 1, df) + np.log(multiplicity), 0)
        sides.append(combine(combination, squares, log_pvalues))
    return min(sides, key=lambda side: (side.pvalue, -side.statistic))


def box_multiplicity(piece: LinearPiece, functions: NDArray) -> int:
    """The number of t intervals that share a piece's level."""
    return len(functions) if piece.joint else piece.multiplicity(functions)


class _Nearest(NamedTuple):
    """The point that needs the ellipsoids enlarged least."""

    enlargement: float  # at most 1 if they meet
    statistics: NDArray  # each piece's F there


def ellipsoid_test(pieces: Sequence[LinearPiece], functions: Sequence[NDArray], combination: Combination) -> Outcome:
    r"""The largest combined p-value of any common value (section 1.2.2.2). The statistic is the largest deciding F.

    With :math:`F_i(\theta)` piece i's statistic and :math:`c_i(\alpha)` its critical value, they meet if

    .. math:: \min_\theta \max_i F_i(\theta) / c_i(\alpha) \le 1.

    That is a convex program. The level at which its value is one is found by root finding.
    """
    size = len(functions[0])
    df = np.array([piece.df for piece in pieces])
    centres = np.array([own @ piece.coef for piece, own in zip(pieces, functions)])

    # |whiteners[i] @ (theta - centres[i])|^2 is the Wald statistic; then theta is whitened by their pool.
    whiteners = np.array([_whitener(own @ piece.root) for piece, own in zip(pieces, functions)])
    targets = np.einsum("ijk,ik->ij", whiteners, centres - centres[0])
    stacked_maps, _ = np.linalg.qr(whiteners.reshape(-1, size))
    maps = stacked_maps.reshape(-1, size, size)

    def nearest(log_alpha: float) -> _Nearest:
        levels = combination.levels(np.exp(log_alpha))
        radii = np.sqrt(size * f_critical(levels, size, df))
        point = _minimax(maps / radii[:, None, None], targets / radii[:, None])
        distances = np.linalg.norm(maps @ point - targets, axis=1)
        return _Nearest(float((distances / radii).max()), distances**2 / size)

    parting = _parting_log_level(lambda log_alpha: nearest(log_alpha).enlargement)
    statistics = nearest(parting).statistics
    log_pvalues = log_f_tail(statistics, size, df)

    # Where regions part, two or more pieces decide together, and rounding error must not choose among them.
    heights = combination.heights(log_pvalues)
    deciding = statistics[heights <= heights.min() + SAME_HEIGHT]
    return replace(combine(combination, statistics, log_pvalues), statistic=float(deciding.max()))


def _whitener(root: NDArray) -> NDArray:
    """A square W for which ``W.T @ W`` is the inverse of ``root @ root.T``."""
    _, triangle = np.linalg.qr(root.T)
    return np.linalg.inv(triangle.T)


def _parting_log_level(enlargement: Callable[[float], float]) -> float:
    """The log of the level at which the ellipsoids just touch."""
    highest = -NEAR_ONE
    if enlargement(highest) <= 1:
        return highest
    for lowest in LOG_LEVELS:
        if enlargement(lowest) <= 1:
            return optimize.brentq(lambda at: np.log(enlargement(at)), lowest, highest, xtol=LOG_LEVEL_PRECISION)
    return LOG_LEVELS[-1]


def _minimax(maps: NDArray, targets: NDArray) -> NDArray:
    """The point x with the least ``max_i |maps[i] @ x - targets[i]|``."""
    stacked_basis, triangle = np.linalg.qr(maps.reshape(-1, maps.shape[2]))
    basis = stacked_basis.reshape(maps.shape)

    # From the least-squares point, in units of its largest distance.
    point = stacked_basis.T @ targets.ravel()
    offsets = basis @ point - targets
    unit = np.linalg.norm(offsets, axis=1).max()
    if unit > 0:
        point = point + unit * _minimax_step(basis, offsets / unit)
    return np.linalg.solve(triangle, point)


def _minimax_step(basis: NDArray, offsets: NDArray) -> NDArray:
    """The step with the least bound on every ``|basis[i] @ step + offsets[i]|^2``. The unknowns are (step, bound)."""
    bound_only = np.eye(basis.shape[2] + 1)[-1]

    def slack(unknowns: NDArray) -> NDArray:
        gaps = basis @ unknowns[:-1] + offsets
        return unknowns[-1] - (gaps**2).sum(axis=1)

    def slack_gradient(unknowns: NDArray) -> NDArray:
        gaps = basis @ unknowns[:-1] + offsets
        return np.column_stack([-2 * np.einsum("ij,ijk->ik", gaps, basis), np.ones(len(basis))])

    found = optimize.minimize(
        lambda unknowns: unknowns[-1],
        x0=bound_only,
        jac=lambda unknowns: bound_only,
        constraints={"type": "ineq", "fun": slack, "jac": slack_gradient},
        method="SLSQP",
        options=dict(SLSQP_OPTIONS),
    )
    if found.status not in SLSQP_SOLVED:
        raise ArithmeticError(f"the search for a common point failed ({found.message}): use region='box'")
    return found.x[:-1]


def sign_box_test(pieces: Sequence[SignPiece], functions: Sequence[NDArray], combination: Combination) -> Outcome:
    """The boxes are the hulls of the sign sets, which need no Bonferroni factor.

    The p-value is rounded up, by under 0.1%. The statistic is the largest critical value at it.
    """
    certified = True

    def meet(alpha: float) -> bool:
        nonlocal certified
        levels = combination.levels(alpha)
        lower, upper = overlap([piece.ends(own, level) for piece, own, level in zip(pieces, functions, levels)])
        certified &= all(piece.region(level).certified for piece, level in zip(pieces, levels))
        return bool((lower <= upper).all())

    meeting = parted = 1 - NEAR_ONE
    while not meet(meeting):  # at a small enough level every set is the whole space
        parted = meeting
        meeting /= SIGN_LEVEL_STEP

    while parted > SIGN_LEVEL_RATIO * meeting:
        middle = np.sqrt(meeting * parted)
        if meet(middle):
            meeting = middle
        else:
            parted = middle

    levels = combination.levels(parted)
    statistic = max(piece.null_law.critical_value(level) for piece, level in zip(pieces, levels))
    return Outcome(statistic, round(float(parted), SIGN_DECIMALS), levels, certified)
