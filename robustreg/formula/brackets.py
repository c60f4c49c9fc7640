"""The bracket formula ``y ~ w + [x1 + x2 ~ z1 + z2]``."""

from __future__ import annotations

import io
import tokenize
from typing import NamedTuple

from robustreg.formula.parsing import Formula, Terms, parse_formula, parse_terms

FORM = "write instruments in brackets, as in 'y ~ w + [x ~ z]'"
#: Takes the bracket's place while patsy reads the rest of the formula.
_PLACEHOLDER = "__bracket__"


class _Span(NamedTuple):
    """A bracket's place in the text, from its ``[`` to just after its ``]``."""

    start: int
    stop: int


def parse_bracket_formula(text: str) -> Formula:
    """A formula that may have one bracket of endogenous regressors and their instruments."""
    spans = _find_brackets(text) if isinstance(text, str) else []
    if not spans:
        formula = parse_formula(text)
        formula.bar_hint = FORM
        return formula
    if len(spans) > 1:
        raise ValueError("a formula takes one bracket, as in 'y ~ w + [x1 + x2 ~ z1 + z2]'")

    line = _one_line(text)
    start, stop = spans[0]
    try:
        outer = parse_formula(line[:start] + _PLACEHOLDER + line[stop:])
    except ValueError as error:
        raise ValueError(str(error).replace(_PLACEHOLDER, "[   ...   ]")) from None
    exogenous = _exogenous_terms(outer.regressors)

    inner = parse_terms(line[start + 1 : stop - 1])
    endogenous = [term for term in inner.left if term]  # without the intercept
    instruments = [term for term in inner.right if term]
    if not endogenous:
        raise ValueError(f"the bracket names no endogenous regressor: {FORM}")
    for term in endogenous:
        if _is_among(term, exogenous + instruments):
            raise ValueError(f"{':'.join(term)} is given as both endogenous and exogenous")

    excluded = [term for term in instruments if not _is_among(term, exogenous)]
    return Formula(
        text, outer.response, regressors=exogenous + endogenous, instruments=exogenous + excluded, bar_hint=FORM
    )


def _exogenous_terms(outer_terms: Terms) -> Terms:
    """The terms outside the bracket."""
    bracket = (_PLACEHOLDER,)
    with_bracket = [term for term in outer_terms if any(_PLACEHOLDER in code for code in term)]
    if with_bracket != [bracket]:
        raise ValueError(f"the bracket must be a term of its own, with its interactions inside it: {FORM}")
    return [term for term in outer_terms if term != bracket]


def _is_among(term: tuple[str, ...], terms: Terms) -> bool:
    """Whether one of the terms has the same factors, in any order."""
    return any(set(term) == set(other) for other in terms)


def _one_line(text: str) -> str:
    return " ".join(text.strip().splitlines())


def _find_brackets(text: str) -> list[_Span]:
    """The place in the one-line text of each outermost ``[... ~ ...]`` that is not a subscript."""
    spans = []
    depth = 0
    start = None  # of the outermost open bracket, if it may hold instruments
    has_tilde = False
    previous = ""

    for token in _tokens(text):
        symbol = token.string if token.type == tokenize.OP else ""
        if symbol in ("(", "[", "{"):
            if depth == 0:
                follows_operator = previous not in ("", ")", "]")  # a subscript follows a value
                start = token.start[1] if symbol == "[" and follows_operator else None
                has_tilde = False
            depth += 1
        elif symbol in (")", "]", "}"):
            depth -= 1
            if depth == 0 and start is not None and has_tilde:
                spans.append(_Span(start, stop=token.end[1]))
        elif symbol == "~" and depth == 1:
            has_tilde = True
        previous = symbol
    return spans


def _tokens(text: str) -> list[tokenize.TokenInfo]:
    """Python's tokens, so that a bracket inside quotes is not taken for one."""
    try:
        return list(tokenize.generate_tokens(io.StringIO(_one_line(text)).readline))
    except (tokenize.TokenError, SyntaxError) as error:
        raise ValueError(f"cannot read the formula {text!r}: a bracket or a quote is not closed") from error
