"""The layers of the package, as docs/development.md describes them."""

import ast
import graphlib
from pathlib import Path

import pytest

import robustreg

ROOT = Path(robustreg.__file__).parent
FAMILIES = ["sign", "quantile", "huber", "mm", "rank", "split", "indirect"]
LAYERS = [
    "partitioned",
    "base",
    "diagnostics",
    "report",
    "storage",
    "inference",
    "formula",
    "data",
    "stable",
    "solvers",
    "_ext",
]
#: The private members of the bases that their subclasses use, through ``self``.
FOR_SUBCLASSES = {
    "_by_name",
    "_coefficients",
    "_conf_int",
    "_describe",
    "_estimate",
    "_from_dask",
    "_inference",
    "_parse",
    "_recipe",
    "_at",
    "_own_intervals",
    "_prediction",
    "_sample",
    "_t_covariances",
    "_take_by_row",
    "_wald",
}
#: The files of a family that face the user, and so may use pandas. The others are mathematics.
FACING_THE_USER = {"model", "results", "summary", "plots"}
FACING_THE_USER |= {"first_stage", "sets", "arguments", "boundary", "regressors", "subsamples", "splittings"}
FACING_THE_USER |= {"region", "process", "process_effects", "censored_results", "instrumented_results"}
FACING_THE_USER |= {"moment_results", "decomposition"}


def module_name(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


TREES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in ROOT.glob("*/**/*.py")}
MODULES = set(TREES) | {module_name(path) for path in ROOT.glob("_ext/*.pyi")}


def package(module):
    return module.split(".")[1]


def imports(tree):
    """Each (module, name) imported anywhere in a file, also in a function or under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield (submodule, None) if submodule in MODULES else (node.module, alias.name)


def own_imports(tree):
    return {module for module, _ in imports(tree) if module.split(".")[0] == "robustreg"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_members(trees):
    """The private names that some files define in classes, or set on objects."""
    names = set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
        elif isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = getattr(member, "targets", [getattr(member, "target", member)])
                names |= {getattr(target, "name", getattr(target, "id", "")) for target in targets}
    return set(filter(is_private, names))


def foreign_private_uses(tree, own_members, others_members):
    """Where a file reaches for another package's private name or member."""
    for module, name in imports(tree):
        if module.startswith("robustreg") and name and is_private(name):
            yield name
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr in others_members - own_members:
            inherited = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            if not (inherited and node.attr in FOR_SUBCLASSES):
                yield f"{ast.unparse(node)} in line {node.lineno}"


def trees_of(*packages):
    return [tree for module, tree in TREES.items() if package(module) in packages]


def test_every_package_has_its_place():
    assert {package(module) for module in TREES} == {*FAMILIES, *LAYERS}


@pytest.mark.parametrize("name", FAMILIES + LAYERS)
def test_imports_point_down(name):
    below = LAYERS if name in FAMILIES else LAYERS[LAYERS.index(name) :]
    allowed = {name, *below, *(["sign"] if name == "split" else [])}
    for module, tree in TREES.items():
        if package(module) == name:
            assert "robustreg" not in own_imports(tree), module
            assert {package(used) for used in own_imports(tree)} <= allowed, module


def test_no_files_import_each_other():
    graph = {module: own_imports(tree) for module, tree in TREES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises, naming the circle
    assert set(order) <= MODULES


@pytest.mark.parametrize("name", FAMILIES + LAYERS)
def test_private_members_stay_in_their_package(name):
    own = private_members(trees_of(name))
    others = private_members(trees_of(*{*FAMILIES, *LAYERS} - {name}))
    uses = [use for tree in trees_of(name) for use in foreign_private_uses(tree, own, others)]
    assert not uses


def test_the_check_of_private_members_sees_them():
    tree = ast.parse("from robustreg.base.model import _give_data\nfit._wald, self._wald, self._root, self._mine")
    uses = foreign_private_uses(tree, own_members={"_mine"}, others_members={"_wald", "_root", "_mine"})
    assert list(uses) == ["_give_data", "fit._wald in line 2", "self._root in line 2"]


@pytest.mark.parametrize("name", FAMILIES)
def test_families_override_only_their_part_of_the_summary(name):
    bases = private_members(trees_of("base"))
    for node in (node for tree in trees_of(name) for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        if any(ast.unparse(base) in ("RobustModel", "RobustResults", "RegressionResults") for base in node.bases):
            methods = {member.name for member in node.body if isinstance(member, ast.FunctionDef)}
            assert methods & bases <= {"_describe", "_parse", "_take_by_row"}, node.name


def test_mathematics_sees_no_pandas():
    users = {module for module, tree in TREES.items() if any(used == "pandas" for used, _ in imports(tree))}
    assert not {module for module in users if package(module) in ("inference", "stable", "solvers")}
    in_families = {module for module in users if package(module) in FAMILIES}
    assert {module for module in in_families if module.split(".")[2] not in FACING_THE_USER} == set()
