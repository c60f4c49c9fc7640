import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest
from numpydoc.validate import validate
from statsmodels.base.model import LikelihoodModelResults, Model

import robustreg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/models/*.md"))]


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
def test_docstring_examples_run():
    tried = 0
    for module in pkgutil.walk_packages(robustreg.__path__, "robustreg."):
        failed, count = doctest.testmod(importlib.import_module(module.name), optionflags=doctest.NORMALIZE_WHITESPACE)
        assert not failed, module.name
        tried += count
    assert tried


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_the_manuals_examples_run(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), names)
    values = [*names.values(), *names.get("fits", {}).values()]
    assert any(isinstance(value, Model | LikelihoodModelResults) for value in values)


# numpydoc's checks, but for sections that only some objects need, and the place of the opening quotes.
OPTIONAL = {"ES01", "SA01", "EX01", "GL01"}
MODELS = ["SignRegression", "LADAnova", "TwoStageHuber", "RankOneStep", "SplitSampleInference", "IndirectInference"]
MODELS += ["QuantileRegression", "HuberRegression"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (robustreg, robustreg.indirect)
    for name in module.__all__
    if name != "indirect"
}


def documented_objects():
    """Each public class and function, and each public member that the package defines for one, once."""
    found = dict(PUBLIC)
    for path, cls in PUBLIC.items():
        bases = [base for base in getattr(cls, "__mro__", []) if base.__module__.startswith("robustreg")]
        for name, member in {name: member for base in bases[::-1] for name, member in vars(base).items()}.items():
            is_new = not any(member is other for other in found.values())
            if not name.startswith("_") and hasattr(member, "__get__") and is_new:
                found[f"{path}.{name}"] = member
    return found


DOCUMENTED = documented_objects()


def is_test(path):
    name = path.split(".")[-1]
    if isinstance(DOCUMENTED[path], property):  # a refusal
        return False
    return name.startswith("test_") or name in ("anova_table", "pairwise", "anderson_rubin", "t_test", "wald_test")


@pytest.mark.parametrize("path", DOCUMENTED)
def test_public_docstrings_are_valid_numpydoc(path):
    skipped = set(OPTIONAL)
    if isinstance(DOCUMENTED[path], type) and not inspect.getdoc(DOCUMENTED[path]).count("Parameters\n"):
        assert path.split(".")[-1] not in MODELS
        skipped.add("PR01")  # users get these back, and do not build them
    if not callable(DOCUMENTED[path]) and not isinstance(DOCUMENTED[path], classmethod | staticmethod):
        skipped.add("RT01")  # a property's summary says what it is
    assert [error for error in validate(path)["errors"] if error[0] not in skipped] == []


@pytest.mark.parametrize("path", [path for path in DOCUMENTED if path.split(".")[-1] in MODELS or is_test(path)])
def test_models_and_tests_show_a_formula_a_reference_and_an_example(path):
    text = DOCUMENTED[path].__doc__
    assert ".. math::" in text or ":math:" in text
    assert re.search(r"References\n.*\(\d{4}\)", text, re.DOTALL)
    assert ">>>" in text
