"""The saved format: it changes only with its number, and no Python name is part of it."""

import dataclasses
import json
import pickle
import pickletools
from pathlib import Path

import pytest
from cases import CASES, every_model
from warned import ignore

import robustreg as rr
from robustreg.storage import encoding, migrations, schema

# The shared data have heavy tails, of which the exact tests of an autoregression rightly warn.
pytestmark = ignore("non-gaussian-innovations")

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_schema_is_that_of_its_format_number(monkeypatch):
    recorded = json.loads((FIXTURES / f"format{schema.FORMAT}" / "schema.json").read_text())
    monkeypatch.delitem(schema.BY_TAG, "example.least squares", raising=False)  # other tests import that model
    assert schema.describe() == recorded, "the saved format has changed: see docs/development.md"


def test_every_earlier_format_has_a_migration():
    assert sorted(migrations.STEPS) == list(range(1, schema.FORMAT))


@every_model()
def test_files_name_no_class(case):
    res = case.fit()
    res.summary()
    words = {arg for _, arg, _ in pickletools.genops(pickle.dumps(res)) if isinstance(arg, str)}
    modules = {word for word in words if word.startswith(("robustreg", "pandas", "patsy", "statsmodels"))}
    assert modules == {"robustreg.base.saving"}
    assert not words & {cls.__name__ for cls in schema.BY_CLASS}


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(schema, "BY_TAG", dict(schema.BY_TAG))
    monkeypatch.setattr(schema, "BY_CLASS", dict(schema.BY_CLASS))


def test_a_class_and_its_fields_can_be_renamed(own_registry):
    content = pickle.dumps(CASES["lad"].fit())
    before = schema.describe()

    @dataclasses.dataclass
    class Resampling:
        entropy: int
        n_draws: int
        n_jobs: int
        progress: bool
        seed = property(lambda self: self.entropy)

    schema.register(Resampling, "draws", "n_draws", "n_jobs", "progress", seed="entropy")
    assert schema.describe() == before
    assert pickle.loads(content)._estimate.draws == Resampling(0, 299, None, True)


def test_a_field_without_a_key_is_refused(own_registry):
    grown = dataclasses.make_dataclass("Grown", [("old", int), ("new", int, 0)])
    with pytest.raises(TypeError, match="new"):
        schema.register(grown, "grown", "old")


def test_a_class_without_a_tag_is_refused():
    with pytest.raises(TypeError, match="no tag"):
        encoding.encode({"cached": [rr.compare({"LAD": CASES["lad"].fit()})]})
