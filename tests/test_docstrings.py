import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest
from statsmodels.base.model import LikelihoodModelResults, Model

import robustreg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/models/*.md"))]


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
    assert any(isinstance(value, Model | LikelihoodModelResults) for value in names.values())
