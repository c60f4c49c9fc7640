import doctest
import importlib
import pkgutil

import robustreg


def test_docstring_examples_run():
    tried = 0
    for module in pkgutil.walk_packages(robustreg.__path__, "robustreg."):
        failed, count = doctest.testmod(importlib.import_module(module.name), optionflags=doctest.NORMALIZE_WHITESPACE)
        assert not failed, module.name
        tried += count
    assert tried
