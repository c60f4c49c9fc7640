"""From the text of a formula to its terms."""

from __future__ import annotations

import math
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import patsy
from patsy.parse_formula import ParseNode
from patsy.parse_formula import parse_formula as patsy_tree

from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.formula.advice import syntax_cure

Terms = list[tuple[str, ...]]


@dataclass
class Formula:
    """A parsed formula. A term is a tuple of factors' code; the intercept is the empty one."""

    text: str
    response: str
    regressors: Terms
    instruments: Terms | None = None  # with the exogenous regressors
    bar_hint: str = ""  # the advice to someone who writes "|"


class Sides(NamedTuple):
    """The terms before and after the tilde."""

    left: Terms
    right: Terms


def parse_terms(text: str) -> Sides:
    """The terms on each side of a formula."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(text).__name__}")
    try:
        tree = patsy_tree(text)
        _check_size(tree)
        _balance_sums(tree)
        parsed = patsy.ModelDesc.from_formula(tree)
    except Exception as error:  # patsy lets its tokenizer's errors through
        raise ValueError(f"cannot read the formula {text!r}: {error}{syntax_cure(text)}") from error
    _warn_of_lost_powers(tree)
    return Sides(left=_codes(parsed.lhs_termlist), right=_codes(parsed.rhs_termlist))


def parse_formula(text: str) -> Formula:
    """A formula with one response and no instruments."""
    left, right = parse_terms(text)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"the formula {text!r} must have one response before '~'; write a sum as I(a + b)")

    codes = [code for term in right for code in term]
    if any(code.startswith("[") and "~" in code for code in codes):
        raise ValueError("only TwoStageHuber takes instruments in brackets")
    return Formula(text, response=left[0][0], regressors=right)


def caller_namespace(eval_env: int | patsy.EvalEnvironment | None = None) -> Mapping[str, Any]:
    """The names visible to whoever called the function that calls this.

    As in statsmodels, `eval_env` may go so many calls further out, be -1 for no names, or be patsy's environment.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    depth = 0 if eval_env is None else checks.integer("eval_env", eval_env, -1)
    if depth == -1:
        return {}
    frame = sys._getframe(2 + depth)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _parts(tree: ParseNode) -> list[ParseNode]:
    """Every node, each before its operands."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(node.args)
    return nodes


def _balance_sums(tree: ParseNode) -> None:
    """Regroup ``a + b + c + d`` as ``a + (b + (c + d))``, in halves, since patsy recurses once for each level."""
    nodes = [tree]
    for node in nodes:
        first = node
        operands = []
        while first.type == node.type and _adds_or_removes_terms(first):
            first, last = first.args
            operands.append(last)
        if operands:
            node.args = [first, _sum_by_halves(operands[::-1])]
        nodes.extend([first, *operands] if operands else node.args)


def _adds_or_removes_terms(node: ParseNode) -> bool:
    """A 0 or a 1 does not count: what it does to the intercept depends on the grouping."""
    if node.type not in ("+", "-") or len(node.args) != 2:
        return False
    return not any(part.type in ("ZERO", "ONE") for part in _parts(node.args[1]))


def _sum_by_halves(operands: list[ParseNode]) -> ParseNode:
    if len(operands) == 1:
        return operands[0]
    middle = len(operands) // 2
    halves = [_sum_by_halves(operands[:middle]), _sum_by_halves(operands[middle:])]
    return ParseNode("+", None, halves, patsy.Origin.combine(halves))


def _check_size(tree: ParseNode) -> None:
    """Refuse too many terms before patsy lists them. 25 variables joined by ``*`` make 33 million."""
    counts: dict[int, int] = {}
    for node in reversed(_parts(tree)):
        operands = [counts[id(operand)] for operand in node.args]
        if node.type == "**" and node.args[1].token is not None and str(node.args[1].token.extra).isdigit():
            highest = min(int(node.args[1].token.extra), operands[0])
            count = sum(math.comb(operands[0], order) for order in range(1, highest + 1))
        elif node.type in ("*", ":"):
            count = math.prod(operands) + (sum(operands) if node.type == "*" else 0)
        elif node.type == "-":
            count = operands[0]
        else:
            count = max(sum(operands), 1)
        if count > checks.MAX_COLUMNS + 1:
            raise ValueError(f"it makes {count:,} terms or more; the limit is {checks.MAX_COLUMNS:,} columns")
        counts[id(node)] = count


def _warn_of_lost_powers(tree: ParseNode) -> None:
    for node in _parts(tree):
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            base, power = (operand.token.extra for operand in node.args)
            warn("power-in-formula", base=base, power=power)


def _codes(terms: list[patsy.Term]) -> Terms:
    return [tuple(factor.code for factor in term.factors) for term in terms]
