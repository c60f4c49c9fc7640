"""The Python syntax of one factor: which names it uses, and how it is compiled to be watched as it runs."""

from __future__ import annotations

import ast
import unicodedata
from collections.abc import Hashable, Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

import numpy as np

from robustreg.formula.advice import unreadable_cure
from robustreg.formula.expression import KNOWN

#: The compiled code reaches its evaluation through this name.
RUN = "__run"
SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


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
