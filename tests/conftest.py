import collections
import gc
import os

import pytest

# Before NumPy is imported. Each worker then has one thread, and so has any process that a test starts.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"):
    os.environ[variable] = "1"
os.environ["MPLBACKEND"] = "Agg"

#: With ``-n auto``. Each takes under a gigabyte.
MOST_WORKERS = 4


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_WORKERS)


def pytest_collection_finish():
    """Spare the garbage collector the modules and the thousands of cases, which live to the end."""
    gc.collect()
    gc.freeze()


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
