"""Reading what ``test_equal`` is to compare."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.inference.interface import NAMES_SHOWN, Restriction
from robustreg.split.pieces import Piece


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
