"""From the text of a formula to its terms and their syntax, with advice where it does not say what was meant."""

from __future__ import annotations

import ast
import difflib
import math
import re
import sys
import unicodedata
from collections import ChainMap
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import ParseNode
from patsy.parse_formula import parse_formula as patsy_tree

from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.formula.expression import KNOWN

FIXED_EFFECTS = (
    "For fixed effects pass absorb=['state', 'year'] to QuantileRegression or HuberRegression, or write + C(state)"
)
#: A call that takes earlier rows.
LOOKS_BACK = re.compile(r"\b(shift|diff|pct_change|roll\w*|ewm|expanding|cum\w+|\w*lag\w*)\(")
BRACKETS = "for instruments, HuberRegression and QuantileRegression take brackets, as in 'y ~ w + [x ~ z]'"
#: What users of R and Stata call, and what it is here.
TRANSLATIONS = {
    "factor": "C(...)",
    "as_factor": "C(...)",
    "ln": "np.log(...)",
    "poly": "I(x ** 2), or bs(x, df=...)",
    "lag": "x.shift(1)",
    "relevel": "C(g, Treatment('level'))",
    "ifelse": "np.where(...)",
}
#: Patterns in a formula that cannot be read, and what to write.
HABITS = {
    r"(?i)\b(inf|nan|infinity)\b": "a column whose name reads as a number needs Q, as in Q('inf')",
    r"\)\s*\^": "write (a + b) ** 2 for all interactions, and I(x ** 2) for a power",
    r"#": "write a:b for an interaction, and a * b for it with its main effects",
}
SEPARATORS = {";": "';'", "\t": r"'\t'", ",": "','", "|": "'|'"}
#: How alike, from 0 to 1, a name and a column must be for one to be a misspelling of the other.
ALIKE = 0.7


#: The compiled code reaches its evaluation through this name.
RUN = "__run"
SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)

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


def parse_formula(text: str) -> Formula:
    """A formula with one response and no instruments."""
    left, right = parse_terms(text)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"the formula {text!r} must have one response before '~'; write a sum as I(a + b)")

    codes = [code for term in right for code in term]
    if any(code.startswith("[") and "~" in code for code in codes):
        raise ValueError(
            "the bracket [x ~ z] specifies instrumental variables, but this model treats every regressor as "
            "exogenous: use HuberRegression, QuantileRegression or SignRegression, which take instruments"
        )
    return Formula(text, response=left[0][0], regressors=right)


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


class Name(NamedTuple):
    """A name that a factor takes from outside itself."""

    name: Hashable
    is_called: bool


def parse(code: str) -> ast.expr:
    """The factor's tree."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"cannot read {code!r} in the formula: {unreadable_cure(code)}") from error


def source(code: str, node: ast.expr) -> str:
    """The text of a part of a factor, which is one line. Python counts its columns in bytes."""
    return code.encode()[node.col_offset : node.end_col_offset].decode()


def identifier(label: Hashable) -> Hashable:
    """A column's name as Python's parser spells it."""
    return unicodedata.normalize("NFKC", label) if isinstance(label, str) else label


def variable_name(node: ast.AST) -> Hashable | None:
    """The name of a bare variable, or that inside ``Q("name")``; None for anything else."""
    if isinstance(node, ast.Name):
        return node.id
    is_quote = isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q"
    if isinstance(node, ast.Call) and is_quote and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
        return node.args[0].value
    return None


def may_mix_rows(code: str) -> bool:
    """False if the code calls only what is known to work row by row, or to remember what it learnt."""
    for node in ast.walk(parse(code)):
        if isinstance(node, ast.Call):
            module, _, name = ast.unparse(node.func).rpartition(".")
            is_ufunc = module == "np" and isinstance(getattr(np, name, None), np.ufunc)
            if not is_ufunc and (module or name not in KNOWN):
                return True
    return False


def bound_names(node: ast.AST) -> frozenset[str]:
    """The names that a lambda or a comprehension gives a meaning of its own."""
    if isinstance(node, ast.Lambda):
        return frozenset(part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg))
    targets = [loop.target for loop in getattr(node, "generators", [])]
    return frozenset(part.id for target in targets for part in ast.walk(target) if isinstance(part, ast.Name))


def free_names(node: ast.AST, bound: frozenset[str] = frozenset()) -> Iterator[Name]:
    """Every name that is not a lambda's argument or a comprehension's variable."""
    name = variable_name(node)
    if name is not None:
        if name not in bound:
            yield Name(name, is_called=False)
        return

    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children.remove(node.func)
        if node.func.id not in bound:
            yield Name(node.func.id, is_called=True)
    if hasattr(node, "generators"):
        yield from free_names(node.generators[0].iter, bound)  # which is read before the variable is bound
    for child in children:
        yield from free_names(child, bound | bound_names(node))


@lru_cache(maxsize=1024)
def compiled(code: str, inputs: frozenset[Hashable], constants: frozenset[str]) -> CodeType:
    """The factor, with each input, constant, call, comparison and operation passed through `RUN`."""
    tree = _Rewrite(code, inputs, constants).visit(parse(code))
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


def _through(method: str, *arguments: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    function = ast.Attribute(ast.Name(RUN, ast.Load()), method, ast.Load())
    return ast.Call(function, list(arguments), keywords or [])


class _Rewrite(ast.NodeTransformer):
    def __init__(self, code: str, inputs: frozenset[Hashable], constants: frozenset[str]) -> None:
        self.code = code
        self.inputs = {identifier(name): name for name in inputs}
        self.constants = constants
        self.bound: frozenset[str] = frozenset()

    def visit(self, node: ast.AST) -> ast.expr:
        if isinstance(node, ast.expr) and variable_name(node) not in self.bound:
            text = source(self.code, node)
            name = variable_name(node)
            key = identifier(text if name is None else name)
            if key in self.inputs and not isinstance(node, ast.Constant):
                return _through("input", ast.Constant(self.inputs[key]))  # type: ignore[arg-type]
            if text in self.constants:
                return _through("constant", ast.Constant(text))
        return self._scoped(node) if isinstance(node, SCOPES) else super().visit(node)

    def _scoped(self, node: ast.expr) -> ast.expr:
        outer = self.bound
        loops = getattr(node, "generators", [])
        first_source = self.visit(loops[0].iter) if loops else None
        if loops:
            loops[0].iter = ast.copy_location(ast.Constant(None), node)

        self.bound = outer | bound_names(node)
        self.generic_visit(node)
        self.bound = outer
        if loops:
            loops[0].iter = first_source
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        # A column may have the name of a function, such as C.
        function = node.func if isinstance(node.func, ast.Name) else self.visit(node.func)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [ast.keyword(keyword.arg, self.visit(keyword.value)) for keyword in node.keywords]
        return _through("call", function, *arguments, keywords=keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return _through("step", node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) > 1 or isinstance(node.ops[0], ast.In | ast.NotIn | ast.Is | ast.IsNot):
            return node
        return _through("compare", ast.Constant(type(node.ops[0]).__name__), node.left, node.comparators[0])


def syntax_cure(text: str) -> str:
    """A line to add to the error for a formula that cannot be read; empty if there is no advice."""
    cures = [cure for pattern, cure in HABITS.items() if re.search(pattern, text)]
    return f"\nHint: {cures[0]}" if cures else ""


def unreadable_cure(code: str) -> str:
    """For a factor that is no Python expression."""
    if "Boundary.knots" in code:
        return "write boundary_knots=[lower, upper] for R's Boundary.knots"
    if code == ".":
        return "name the other columns, as ' + '.join(names) does"
    return BRACKETS if " = " in code else "write a name with spaces or symbols as Q('name')"


def unknown_name(name: Hashable, code: str, labels: Sequence[Hashable], *, is_called: bool) -> str:
    """The error for a name that is neither a column nor defined, with the likeliest cure."""
    message = f"the formula uses {name!r}, which is neither a column of the data nor defined"
    texts = [label for label in labels if isinstance(label, str)]
    cure = _function_cure(str(name)) if is_called else _column_cure(str(name), code, texts)
    return f"{message}: {cure}" if cure else message


def _function_cure(name: str) -> str:
    if name in TRANSLATIONS:
        return f"write {TRANSLATIONS[name]}"
    return f"write np.{name}(...)" if callable(getattr(np, name, None)) else ""


def _column_cure(name: str, code: str, labels: list[str]) -> str:
    if name in ("i", "c") and code.partition(".")[2] in labels:
        return "write C(x) for Stata's i.x, and x for c.x"
    for label in labels:
        if label.strip(" \t\ufeff") == name:
            return f"the header {label!r} has a stray space or mark; strip the names, or write Q({label!r})"
        if not label.isidentifier() and label.startswith(name) and label in code:
            return f"write Q({label!r}) for the column of that name"
        for separator, spelt in SEPARATORS.items():
            if name in [part.strip() for part in label.split(separator)] and separator in label:
                return f"the header {label!r} is several names in one, so read the file with sep={spelt}"

    lowered = {label.lower(): label for label in labels}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=ALIKE)
    if not nearest:
        return f"the columns are {checks.listing(labels, checks.NAMES_SHOWN)}" if labels else ""
    label = lowered[nearest[0]]
    return f"did you mean {label if label.isidentifier() else f'Q({label!r})'}?"


def refuse_dotted_names(tree: ast.expr, labels: Sequence[Hashable]) -> None:
    """Python reads R's ``y.net`` as an attribute of y."""
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node not in called and not hasattr(pd.Series, node.attr):
            label = ast.unparse(node)
            if label in labels:
                raise ValueError(f"the formula reads {label} as an attribute: write Q({label!r}) for that column")


def refuse_r_operators(tree: ast.expr, code: str, bar_hint: str) -> None:
    """Python would read R's ``|`` and ``^`` as bitwise operators, and fit nonsense."""
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
        raise ValueError(
            f"'|' has no meaning in a formula, in {code!r}. {FIXED_EFFECTS}; {bar_hint or BRACKETS}; "
            "for a logical or, write I(a | b)"
        )
    for node in ast.walk(tree):
        is_xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_xor and not any(isinstance(part, ast.Compare) for part in ast.iter_child_nodes(node)):
            raise ValueError(f"'^' is not a power in {code!r}: write I(x ** 2)")
