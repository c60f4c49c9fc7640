"""The default fits of ordinary analyses: how many warn, and their standard errors against the pairs bootstrap's."""

from harness import options, table

import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import joblib
import numpy as np

import robustreg as rr

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from textbook import ANALYSES, load

#: Each model's default fit, and its arguments where only the estimate is wanted.
MODELS: dict[str, tuple[Any, dict[str, Any], dict[str, Any] | None]] = {
    "Median": (rr.LADAnova, {"rng": 0}, {"cov_type": "robust"}),
    "Huber": (rr.TwoStageHuber, {}, {"cov_type": "robust"}),
    "Rank": (rr.RankOneStep, {}, {"cov_type": "robust"}),
    "Sign": (rr.SignRegression, {"rng": 0, "max_tiles": 2000}, None),
}


def pairs_errors(model: Any, quick: dict[str, Any], reps: int) -> np.ndarray:
    """The standard deviation of refits to resampled observations. A resample that loses a level is drawn again."""
    rng = np.random.default_rng(0)
    refits: list[np.ndarray] = []
    while len(refits) < reps:
        rows = rng.integers(len(model.endog), size=len(model.endog))
        if np.linalg.matrix_rank(model.exog[rows]) == model.exog.shape[1]:
            refits.append(type(model)(model.endog[rows], model.exog[rows]).fit(**quick).params)
    return np.std(refits, axis=0, ddof=1)


def analyse(name: str, package: str, data: str, formula: str, reps: int) -> tuple[list[Any], np.ndarray]:
    """The warnings of a default fit, and its slopes' ratios."""
    cls, default, quick = MODELS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = cls.from_formula(formula, load(package, data))
        errors = np.asarray(model.fit(**default).bse)
        found = [(each.message.code, str(each.message)) for each in caught if hasattr(each.message, "code")]
        bootstrap = np.full(len(errors), np.nan) if quick is None else pairs_errors(model, quick, reps)
    return found, (errors / np.where(bootstrap > 0, bootstrap, np.nan))[1:]


def summarised(name: str, results: list[tuple[list[Any], np.ndarray]]) -> list[Any]:
    codes = Counter(code for found, _ in results for code, _ in found)
    warned = sum(bool(found) for found, _ in results)
    quiet = np.concatenate([ratios for found, ratios in results if not found])
    spread = "-"
    if np.isfinite(quiet).any():
        spread = " / ".join(f"{value:.2f}" for value in np.nanquantile(quiet, [0, 0.1, 0.5, 0.9, 1]))
    listed = ", ".join(f"`{code}` {count}" for code, count in codes.most_common())
    return [name, f"{warned} ({warned / len(results):.0%})", listed, spread]


if __name__ == "__main__":
    settings = options(__doc__, reps=400, choices=list(MODELS))
    rows = []
    for name in settings.names or MODELS:
        tasks = (joblib.delayed(analyse)(name, *analysis, settings.reps) for analysis in ANALYSES)
        results = joblib.Parallel(settings.jobs)(tasks)
        rows.append(summarised(name, results))
        for (_, data, _), (found, ratios) in zip(ANALYSES, results):
            print(
                name, data, ratios.round(2), *(text for _, text in found), sep="\n  " if found else " ", file=sys.stderr
            )
    header = [
        "model",
        "fits that warn",
        "warnings",
        "slopes' ratios without a warning: least / 10% / median / 90% / most",
    ]
    table(f"{len(ANALYSES)} textbook analyses, {settings.reps} resamples", header, rows)
