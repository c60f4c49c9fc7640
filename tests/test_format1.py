"""Files written by 0.1 open, and give what they gave then. fixtures/make_format1.py wrote them."""

import json
import platform
import re
from importlib import metadata

import pytest
from released import changed, figures, saved

ORIGIN = json.loads((saved.MORE / "expected.json").read_text())["origin"]
EXPECTED = figures.read(saved.MORE / "expected.json") | figures.read(saved.PLAIN / "expected.json")
RESULTS = list(saved.result_scenarios())
OBJECTS = list(saved.plain_scenarios())
#: A summary shows at least four decimals.
LAST_DIGIT = 1e-4


def minor(version):
    return version.split(".")[:2]


def decimals(lines):
    return {float(text) for text in re.findall(r"-?\d+\.\d{3,}(?:e[-+]\d+)?", "\n".join(lines))}


def check(scenario):
    recorded = {name: value for name, value in EXPECTED.items() if name.startswith(f"{scenario.name}/")}
    assert recorded, "this scenario has not been recorded"
    found = scenario.figures()
    messages = figures.differences(found, recorded, scenario.rtol)
    if scenario.name.endswith("/summary"):  # its wording may change, but not its figures
        (name,) = (name for name in recorded if "/text/" in name)
        before, now = decimals(recorded[name]), decimals(found[name])
        assert before
        messages += [f"{name}: {old} is absent" for old in before if min(abs(old - new) for new in now) > LAST_DIGIT]
    if messages:
        pytest.fail("\n".join(messages), pytrace=False)


@pytest.mark.parametrize(("scenario", "calls_code"), RESULTS, ids=[scenario.name for scenario, _ in RESULTS])
def test_saved_results_and_models(scenario, calls_code):
    if calls_code and minor(platform.python_version()) != minor(ORIGIN["python"]):
        pytest.skip(f"the user's function in this file is bytecode of Python {ORIGIN['python']}")
    check(scenario)


@pytest.mark.parametrize(("scenario", "holds"), OBJECTS, ids=[scenario.name for scenario, _ in OBJECTS])
def test_plain_pickles(scenario, holds):
    for library in holds:
        if minor(metadata.version(library)) != minor(ORIGIN[library]):
            pytest.skip(f"this file holds objects of {library} {ORIGIN[library]}")
    check(scenario)


def test_every_file_and_figure_is_checked():
    names = {scenario.name for scenario, _ in RESULTS + OBJECTS}
    files = [*saved.MORE.glob("*.pkl"), *saved.PLAIN.glob("*.pkl")]
    assert {path.stem for path in files} == {name.split("/")[1] for name in names}
    assert {"/".join(name.split("/")[:3]) for name in EXPECTED} == names


def test_no_scenario_is_exempt_from_all_its_comparisons():
    assert figures.exempt_scenarios(EXPECTED, changed.is_changed) == []
