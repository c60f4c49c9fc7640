"""Programs and files of 0.2 give what they gave. To change a figure, see released/changed_second.py."""

import json
import pickle
from functools import partialmethod
from importlib import metadata

import pytest
from released import additions, changed, changed_second, figures, interface
from released.record_second import FILES, OBJECTS, RECORDED, SCENARIOS, saved_paths

import robustreg as rr

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")

FIGURES = figures.read(RECORDED / "figures.json") | figures.read(FILES / "expected.json")
INTERFACE = figures.read(RECORDED / "interface.json")
OTHER_KERNELS = [figures.read(path) for path in FILES.glob("expected-*.json")]
ORIGIN = json.loads((FILES / "expected.json").read_text())["origin"]


def check(prefix, found, rtol=figures.RTOL, is_changed=changed_second.is_changed):
    recorded = {name: value for name, value in FIGURES.items() if name.startswith(f"{prefix}/")}
    assert recorded, "this scenario has not been recorded"
    messages = figures.differences(found, recorded, rtol, is_changed)
    if messages:
        pytest.fail("\n".join(messages), pytrace=False)


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.name)
def test_figures_are_those_of_the_release(scenario):
    check(scenario.name, scenario.figures(), scenario.rtol)


@pytest.mark.parametrize("name", changed_second.ONE_STEP)
def test_the_one_step_jackknife_gives_the_old_numbers(name, monkeypatch):
    fit = rr.TwoStageHuber.fit

    def fit_as_released(self, cov_type="jackknife", **options):
        return fit(self, cov_type="one-step" if cov_type == "jackknife" else cov_type, **options)

    monkeypatch.setattr(rr.TwoStageHuber, "fit", fit_as_released)
    (scenario,) = (each for each in SCENARIOS if each.name == name)
    check(name, scenario.figures(), scenario.rtol, is_changed=lambda figure: False)


@pytest.mark.parametrize("name", changed_second.SLOPE)
def test_the_slope_covariance_gives_the_old_numbers(name, monkeypatch):
    monkeypatch.setattr(rr.RankOneStep, "fit", partialmethod(rr.RankOneStep.fit, cov_type="slope"))
    (scenario,) = (each for each in SCENARIOS if each.name == name)
    check(name, scenario.figures(), scenario.rtol, is_changed=lambda figure: False)


def test_no_scenario_is_exempt_from_all_its_comparisons():
    assert figures.exempt_scenarios(FIGURES, changed_second.is_changed) == []


@pytest.mark.parametrize("kind", INTERFACE)
def test_attributes_and_parameters_are_kept(kind):
    faults = interface.faults(OBJECTS[kind](), INTERFACE[kind])
    assert not [fault for fault in faults if not changed_second.is_changed(f"interface/{kind}/{fault[0]}")]


def is_as_with_another_kernel(found):
    """Whether 0.2 itself computes these figures on some processor. See released/record_second.py."""
    return any(
        not figures.differences(found, each, additions.ITERATIVE_RTOL, lambda _: False) for each in OTHER_KERNELS
    )


@pytest.mark.parametrize("name", additions.SAVED)
def test_saved_results_report_what_they_reported(name):
    prefix = f"format3/{name}/saved"
    for path in saved_paths(name):
        found = figures.named_figures(prefix, additions.saved_figures(rr.load(path)))
        if not (path.stem.endswith("-fresh") and is_as_with_another_kernel(found)):
            check(prefix, found, additions.ITERATIVE_RTOL)
    assert set(FIGURES[f"format3/{name}/warnings"]) <= set(rr.load(saved_paths(name)[1]).summary().notes)


def test_an_old_warning_forgets_its_observation_with_the_data():
    res = rr.load(saved_paths("huber-rare")[1])
    assert "r39" in res.summary().as_text()
    res.remove_data()
    assert b"r39" not in pickle.dumps(res)


@pytest.mark.parametrize("name", additions.PICKLED)
def test_plain_pickles(name):
    if metadata.version("pandas").split(".")[:2] != ORIGIN["pandas"].split(".")[:2]:
        pytest.skip(f"these files hold objects of pandas {ORIGIN['pandas']}")
    value = additions.PICKLED[name][1](pickle.loads((FILES / f"plain-{name}.pkl").read_bytes()))
    check(f"format3/{name}/plain", figures.named_figures(f"format3/{name}/plain", {"value": value}))


def test_each_change_has_its_row_in_the_upgrading_table():
    assert set(changed_second.CHANGED.values()) <= set(changed.documented_keys())
