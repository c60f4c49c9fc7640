"""Tests know a warning by its code and its fields, never by its words."""

import warnings
from contextlib import contextmanager

import pytest

import robustreg as rr
from robustreg.data.catalogue import CATALOGUE


def ignore(*codes):
    """A mark that lets these warnings pass."""
    assert set(codes) <= set(CATALOGUE)
    return pytest.mark.filterwarnings(*(rf"ignore:.*\[{code}\]" for code in codes))


@contextmanager
def warns(code, /, **fields):
    """Expect the warning with this code and these fields. Any other is raised as usual."""
    with pytest.warns(CATALOGUE[code].category, match=rf"\[{code}\]$") as caught:
        yield caught
    found = [each.message.fields for each in caught if getattr(each.message, "code", None) == code]
    assert fields in [{name: given[name] for name in fields} for given in found]


@contextmanager
def recorded():
    """A list that holds the package's warnings when the block ends."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rr.RobustregWarning)
        yield found
    found += [each.message for each in caught if isinstance(each.message, rr.RobustregWarning)]


def codes(found):
    return [warning.code for warning in found]


def raised(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    return result, {getattr(each.message, "code", None): each.message for each in caught}
