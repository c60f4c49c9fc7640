"""What the sections share: the test of a slope, and the tables of rejection rates."""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np

import robustreg as rr
from validity_sections.trials import HEADER, Case, Outcome, run

#: Each method's model and the options of its fit. The covariances are quick ones that hold in these designs.
METHODS = {
    "LAD": (rr.LADAnova, {"n_draws": 199, "rng": 0}),
    "Huber": (rr.TwoStageHuber, {"cov_type": "one-step"}),
    "Huber, moment": (rr.HuberRegression, {"cov_type": "one-step"}),
    "rank": (rr.RankOneStep, {}),
}


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def slope_outcome(res, truth, position=1):
    """The t test of one coefficient's true value."""
    return Outcome((float(res.t_test((np.eye(len(res.params))[[position]], truth)).pvalue),))


def slope_test(method, y, x, truth, **given):
    model, options = METHODS[method]
    return slope_outcome(model(y, with_constant(x), **given).fit(**options), truth)


def cases(design, trial, methods=("LAD", "Huber", "rank"), **settings):
    return [Case(design, method, partial(trial, method=method, **settings)) for method in methods]


def is_chosen(settings, design, method=""):
    return settings.only in f"{design}, {method}"


def rejection_tables(cases_by_title, settings):
    """Those of the validity benchmark, without the power."""
    for title, listed in cases_by_title.items():
        chosen = [case for case in listed if is_chosen(settings, case.design, case.method)]
        yield title, HEADER[:-1], (run(case, settings)[:-1] for case in chosen)


@contextmanager
def raised_codes():
    """A list that holds, after the block, the code of each warning raised within it."""
    codes = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rr.RobustregWarning)
        yield codes
    codes += [warning.message.code for warning in caught if issubclass(warning.category, rr.RobustregWarning)]
