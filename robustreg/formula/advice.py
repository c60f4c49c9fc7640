"""What to tell someone whose formula does not say what they meant."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from robustreg.data import checks

FIXED_EFFECTS = "For fixed effects pass absorb=['state', 'year'] to LADAnova or TwoStageHuber, or write + C(state)"
BRACKETS = "for instruments, TwoStageHuber takes brackets, as in 'y ~ w + [x ~ z]'"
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
