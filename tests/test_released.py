"""A program written against 0.1 gives what it gave. To change a figure, see CHANGED in released/changed.py."""

from functools import partialmethod

import numpy as np
import pytest
from released import changed, figures, interface
from released.record import FAMILIES

import robustreg as rr
from robustreg.huber.results import TwoStageHuberResults

SCENARIOS = {scenario.name: scenario for family in FAMILIES for scenario in family.scenarios}
INTERFACE = figures.read(figures.RECORDED / "interface.json")


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS.keys())
def test_figures_are_those_of_the_release(scenario):
    recorded = figures.read(figures.RECORDED / f"{scenario.family}.json", f"{scenario.name}/")
    assert recorded, "this scenario has not been recorded"
    messages = figures.differences(scenario.figures(), recorded, scenario.rtol)
    if messages:
        pytest.fail("\n".join(messages), pytrace=False)


def in_wald_form(monkeypatch):
    for member in ("anderson_rubin", "anderson_rubin_set"):
        monkeypatch.setattr(
            TwoStageHuberResults, member, partialmethod(getattr(TwoStageHuberResults, member), form="wald")
        )


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name.startswith("huber/given/")])
def test_wald_form_gives_the_old_anderson_rubin_figures(name, monkeypatch):
    in_wald_form(monkeypatch)
    others = {pattern: key for pattern, key in changed.CHANGED.items() if key != "anderson-rubin-score"}
    monkeypatch.setattr(changed, "CHANGED", others)
    test_figures_are_those_of_the_release(SCENARIOS[name])


@pytest.mark.parametrize("name", [name for names in changed.NEW_DEFAULTS.values() for name in names])
def test_the_old_option_gives_the_old_numbers(name, monkeypatch):
    def by_default(model, position, option, value):
        fit = model.fit

        def fit_as_released(self, *args, **options):
            if len(args) <= position:
                options.setdefault(option, value(self))
            return fit(self, *args, **options)

        monkeypatch.setattr(model, "fit", fit_as_released)

    by_default(rr.LADAnova, 6, "cov_type", lambda model: "bootstrap")
    by_default(rr.TwoStageHuber, 3, "cov_type", lambda model: "robust")
    by_default(rr.RankOneStep, 3, "cov_type", lambda model: "slope")
    by_default(rr.SignRegression, 3, "maxlags", lambda model: int(4 * (len(model.endog) / 100) ** (2 / 9)))
    by_default(rr.SplitSampleInference, 8, "estimator", lambda model: "hodges-lehmann")
    by_default(rr.SplitSampleInference, 8, "slope_test", lambda model: "ratio" if model.ar else "projection")
    by_default(rr.indirect.IndirectInference, 1, "n_paths", lambda model: 10)
    in_wald_form(monkeypatch)
    monkeypatch.setattr(figures, "is_changed", lambda name: "/number/" not in name or "influence.flagged" in name)
    test_figures_are_those_of_the_release(SCENARIOS[name])


@pytest.mark.parametrize("kind", INTERFACE)
def test_attributes_and_parameters_are_kept(kind):
    messages = []
    for member, fault in interface.faults(interface.OBJECTS[kind](), INTERFACE[kind]):
        name = f"interface/{kind}/{member}"
        if not (name.endswith(".default") and changed.is_changed(name)):
            messages.append(f"{name} {fault}")
    if messages:
        pytest.fail("\n".join(messages), pytrace=False)


def test_every_recorded_scenario_is_run():
    recorded = set()
    for family in FAMILIES:
        for name in figures.read(figures.RECORDED / f"{family.name}.json"):
            recorded.add("/".join(name.split("/")[:3]))
    assert recorded == set(SCENARIOS)


def test_no_scenario_is_exempt_from_all_its_comparisons():
    recorded = {}
    for family in FAMILIES:
        recorded |= figures.read(figures.RECORDED / f"{family.name}.json")
    assert figures.exempt_scenarios(recorded, changed.is_changed) == []

    def too_broad(name):
        return name.startswith("huber/default/formula/number/")

    assert figures.exempt_scenarios(recorded, too_broad) == ["huber/default/formula"]


def test_each_change_has_its_row_in_the_upgrading_table():
    keys = changed.documented_keys()
    assert len(keys) == len(set(keys))
    assert set(changed.CHANGED.values()) <= set(keys)


def test_the_comparison_names_every_difference(monkeypatch):
    before = {"near": 1.0, "far": 1.0, "absent": np.nan, "shape": [1.0], "name": "a", "words": figures.Text("a")}
    after = {"near": 1 + 1e-10, "far": 1 + 1e-7, "shape": 1.0, "name": "b", "words": figures.Text("b")}

    def differing():
        messages = figures.differences(figures.named_figures("s", after), figures.named_figures("s", before))
        return [message.split(":")[0] for message in messages]

    monkeypatch.setattr(changed, "CHANGED", {})
    assert differing() == ["s/number/far", "s/number/absent", "s/number/shape", "s/label/name", "s/text/words"]
    monkeypatch.setattr(changed, "CHANGED", {"*/number/*": "a-key"})
    assert differing() == ["s/label/name", "s/text/words"]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, *, c=2: None, []),
        (lambda a, b=1, c=2: None, ["c"]),
        (lambda a, b=1, *, c: None, ["c"]),
        (lambda a, *, b=1: None, ["b"]),
        (lambda a, b=2: None, ["b.default"]),
        (lambda b=1: None, ["a", "b"]),
    ],
)
def test_the_check_of_parameters_finds_what_breaks_a_call(function, expected):
    old = interface.parameters(lambda a, b=1: None)
    assert [name for name, _ in interface.parameter_faults(old, interface.parameters(function))] == expected
