import ast
from pathlib import Path

import robustreg

SHARED = {"base", "solvers", "_ext"}
ALLOWED = {
    "_ext": set(),
    "solvers": {"_ext"},
    "base": {"solvers", "_ext"},
    "diagnostics": SHARED,
    "indirect": SHARED,
    "split": SHARED | {"diagnostics", "sign"},
} | dict.fromkeys(["anova", "sign", "huber", "rank"], SHARED | {"diagnostics"})


def test_imports_run_one_way():
    paths = list(Path(robustreg.__file__).parent.glob("*/*.py"))
    assert {path.parent.name for path in paths} == set(ALLOWED)
    for path in paths:
        imports = [
            node.module for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        used = {module.partition(".")[2].partition(".")[0] for module in imports if module.startswith("robustreg")}
        assert used - {path.parent.name} <= ALLOWED[path.parent.name], path
