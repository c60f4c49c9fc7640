"""Named figures: how they are taken from what the library returns, written down and compared.

A figure is named ``family/options/scenario/kind/what``, as in ``huber/given/hac/number/bse``.

- ``options`` is ``given`` if the call states every option of 0.1 that bears on the figures, else ``default``.
- ``kind`` is ``number``; ``label`` for names, columns, types, flags and classes of warning; or ``text`` for wording.
"""

import difflib
import json
import platform
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

import robustreg as rr
from released.changed import is_changed

RECORDED = Path(__file__).parent / "recorded"
#: Leaves room for another BLAS or order of summation, and for nothing else.
RTOL = 1e-8
#: A number that is zero in exact arithmetic comes out as rounding noise below this.
ATOL = 1e-12
#: Digits written down: more than RTOL needs.
DIGITS = 12
LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy", "cloudpickle")


class Text(str):
    """Wording, as against a label."""


@dataclass(frozen=True)
class Scenario:
    """A function that returns nested dicts of what the library gave it."""

    name: str
    run: Callable[[], dict]
    rtol: float = RTOL

    @property
    def family(self):
        return self.name.split("/")[0]

    def figures(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = self.run()
        ours = {each.category.__name__ for each in caught if issubclass(each.category, rr.RobustregWarning)}
        return named_figures(self.name, values | {"warnings": sorted(ours)})


class Family:
    """The scenarios of one module, gathered by the decorators `given` and `default`."""

    def __init__(self, name):
        self.name = name
        self.scenarios = []

    def add(self, options, name, run, rtol=RTOL):
        self.scenarios.append(Scenario(f"{self.name}/{options}/{name}", run, rtol))

    def given(self, rtol=RTOL):
        return lambda run: self.add("given", run.__name__, run, rtol)

    def default(self, rtol=RTOL):
        return lambda run: self.add("default", run.__name__, run, rtol)


def named_figures(prefix, values):
    figures = {}
    for what, value in values.items():
        for kind, path, leaf in leaves(what, value):
            figures[f"{prefix}/{kind}/{path}"] = leaf
    return figures


def leaves(path, value):
    """Yield the kind, path and JSON value of each figure in `value`."""
    if isinstance(value, rr.HypothesisTest):
        value = {
            "statistic": value.statistic,
            "pvalue": value.pvalue,
            "df": value.df,
            "method": Text(value.method),
            "null": Text(value.null),
        }

    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(f"{path}.{key}", item)
    elif isinstance(value, Text):
        yield "text", path, value.split("\n")
    elif isinstance(value, pd.DataFrame):
        yield from frame_leaves(path, value)
    elif isinstance(value, pd.Series):
        yield "label", f"{path}.index", describe_index(value.index)
        yield from leaves(path, value.tolist())
    elif np.size(value) and np.asarray(value).dtype.kind in "iuf":
        yield "number", path, np.asarray(value).tolist()
    else:
        yield "label", path, np.asarray(value, dtype=object).tolist()


def frame_leaves(path, frame):
    yield "label", f"{path}.index", describe_index(frame.index)
    yield "label", f"{path}.columns", describe_index(frame.columns)
    for name, column in frame.items():
        yield from leaves(f"{path}.{name}", column.tolist())
    for name, value in frame.attrs.items():
        yield from leaves(f"{path}.attrs.{name}", Text(value) if isinstance(value, str) else value)


def describe_index(index):
    """The labels and their name in one string. Floats are rounded, since they may be computed."""
    labels = [f"{label:.4g}" if isinstance(label, float) else str(label) for label in index]
    text = " | ".join(labels)
    return text if index.name is None else f"{index.name}: {text}"


def differences(found, recorded, rtol=RTOL, exempt=None):
    """One message for each recorded figure that is absent or differs, unless CHANGED allows it."""
    messages = []
    for name, expected in recorded.items():
        if (exempt or is_changed)(name):
            continue
        if name not in found:
            messages.append(f"{name}: absent; the release gave {expected}")
        elif "/number/" in name:
            if not same_numbers(found[name], expected, rtol):
                messages.append(f"{name}: {found[name]}; the release gave {expected}")
        elif found[name] != expected and "/text/" in name:
            lines = difflib.unified_diff(expected, found[name], "released", "now", lineterm="", n=0)
            messages.append("\n    ".join([f"{name}:", *lines]))
        elif found[name] != expected:
            messages.append(f"{name}: {found[name]!r}; the release gave {expected!r}")
    return messages


def exempt_scenarios(recorded, exempt):
    """The scenarios that cannot fail. One that has over two numbers must be compared in some of them."""
    scenarios = {}
    for name in recorded:
        scenarios.setdefault("/".join(name.split("/")[:3]), []).append(name)

    def is_exempt(names):
        numbers = [name for name in names if "/number/" in name]
        return all(map(exempt, numbers if len(numbers) > 2 else names))

    return [scenario for scenario, names in scenarios.items() if is_exempt(names)]


def same_numbers(found, expected, rtol):
    if np.shape(found) != np.shape(expected):
        return False
    return np.allclose(found, expected, rtol=rtol, atol=ATOL, equal_nan=True)


def origin(script):
    versions = {name: metadata.version(name) for name in LIBRARIES}
    return {"robustreg": "0.1.0", "commit": "4b7ca50", "script": script, "python": platform.python_version()} | versions


def require_release():
    """Refuse to record from anything but 0.1, which is known by a module that later versions lack."""
    if rr.__version__ != "0.1.0" or not (Path(rr.__file__).parent / "base" / "wald.py").exists():
        raise SystemExit(f"{rr.__file__} is not robustreg 0.1: put a build of commit 4b7ca50 first on PYTHONPATH")


def rounded(value):
    if isinstance(value, list):
        return [rounded(item) for item in value]
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def write(path, figures, script, release=None):
    """Write JSON with a line for each figure."""
    lines = [f"  {json.dumps(name)}: {json.dumps(rounded(value))}" for name, value in figures.items()]
    body = ",\n".join(lines)
    source = json.dumps(origin(script) | (release or {}))
    path.write_text(f'{{\n "origin": {source},\n "figures": {{\n{body}\n }}\n}}\n')


def read(path, prefix=""):
    figures = json.loads(path.read_text())["figures"]
    return {name: value for name, value in figures.items() if name.startswith(prefix)}
