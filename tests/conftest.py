import collections

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, help="run only every n-th case of each test, but all saved files")


def pytest_collection_modifyitems(config, items):
    seen = collections.Counter()
    kept = []
    for item in items:
        test = (item.path, item.originalname)
        if seen[test] % config.getoption("--every") == 0 or "every_format" in item.name:
            kept.append(item)
        seen[test] += 1
    items[:] = kept
