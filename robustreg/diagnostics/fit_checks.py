"""The checks that every model makes of its fit: a censored response, and more outliers than its weights resist."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat, note
from robustreg.data.leverage import measured_columns
from robustreg.data.sample import Sample
from robustreg.inference.draws import pattern_generator
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.mcd import least_trimmed_squares
from robustreg.solvers.whitening import whiten
from robustreg.solvers.within import robust_within

# The thresholds are set by benchmarks/warnings_size.py.

#: The response piles up at an extreme if that value is this many times as common as its neighbours predict,
PILE_RATIO = 2
#: and is taken by at least this many observations.
FEWEST_PILED = 5
#: With fewer other values than this, the response is a rating or is binary.
FEWEST_VALUES = 4
#: A fit is biased by about a third of a standard error once this many times sqrt(n) observations reach the limit.
REACHING_QUANTILE = 0.1
REACHING_AVERAGE = 0.35
#: A fit that averages residuals is moved by those within this many median absolute deviations: Huber's usual cutoff.
AVERAGED = 2
#: A pile is accounted for if the model is told that this share of it is censored.
DECLARED = 0.5
#: A fitted value this near to the limit, as a share of the response's range, is on it.
ROUNDING = 1e-9

#: The resistant fit takes at most this many observations, and needs this many for each coefficient.
MOST_ROWS = 500
ROWS_PER_COEFFICIENT = 6
#: It rejects a residual of this many median absolute ones, which is three standard deviations of normal errors.
REJECTED = 4.5
#: It disagrees if it rejects this share, and the weighted fit's median absolute residual is this many times its own.
MANY_REJECTED = 0.15
MUCH_WORSE = 1.5


def check_limits(sample: Sample, resid: NDArray, *, is_quantile: bool) -> list[Caveat]:
    """Of a floor or a ceiling that the fit reaches. A quantile is unaffected by a limit that lies beyond it."""
    y = sample.used(sample.endog)
    found: list[dict[str, Any]] = []
    for sign, extreme, bound, side in ((-1, "minimum", "floor", "above"), (1, "maximum", "ceiling", "below")):
        heights = sign * y
        limit = heights.max()
        is_piled = heights == limit
        count = int(is_piled.sum())
        if count < FEWEST_PILED or not _stands_out(heights[~is_piled], count) or _is_one_level(sample, is_piled):
            continue
        if sample.is_censored()[is_piled].mean() >= DECLARED:
            continue

        room = limit - sign * (y - resid)
        if is_quantile:
            reaching = np.sum(room <= ROUNDING * np.ptp(y)) / REACHING_QUANTILE
        else:
            cutoff = AVERAGED * np.median(np.abs(resid - np.median(resid)))
            reaching = np.sum(room[is_piled] <= cutoff) / REACHING_AVERAGE
        if reaching >= np.sqrt(len(y)):
            words = {"name": sample.endog_name, "extreme": extreme, "bound": bound, "side": side}
            found.append(words | {"count": count, "n": len(y), "limit": sign * limit + 0.0})

    ends = {}
    if sample.limits is not None:
        given = zip(("floor", "ceiling"), (sample.limits.lower, sample.limits.upper), sample.limits.names)
        ends = {bound: _limit_text(limit, name) for bound, limit, name in given}
    ends |= {fields["bound"]: _limit_text(fields["limit"], None) for fields in found}
    limits = f"({ends.get('floor')}, {ends.get('ceiling')})"
    advice = "censored" if sample.absorbed is None and sample.instrument is None and sample.event is None else "subset"
    return [caveat("censored-response", advice, limits=limits, **fields) for fields in found]


def _limit_text(limit: float | NDArray, name: str | None) -> str:
    if np.ndim(limit):
        return repr(name) if name else "..."
    return f"{limit:.10g}" if np.isfinite(limit) else "None"


def _stands_out(others: NDArray, count: int) -> bool:
    """The extreme of a count or a rating continues the trend of the two values next to it."""
    counts = np.unique(others, return_counts=True)[1]
    if len(counts) < FEWEST_VALUES:
        return False
    second, first = counts[-2:]
    return bool(count >= PILE_RATIO * max(first, second, first**2 / second))


def _is_one_level(sample: Sample, rows: NDArray) -> bool:
    """Whether some absorbed effect alone can put these observations where they are."""
    return sample.absorbed is not None and any(np.ptp(sample.used(codes)[rows]) == 0 for codes in sample.absorbed.codes)


def check_resistance(sample: Sample) -> list[Caveat]:
    """With leverage weights: what they resist, and a warning if a more resistant fit disagrees with theirs."""
    if not sample.leverage_weighted:
        return []
    exogenous = sample.exog if sample.instrument is None else sample.instrument
    variables = sample.used(np.column_stack([sample.endog, exogenous]))
    factors = sample.factors()
    labels = sample.instrument_labels or sample.labels
    measured = checks.listing([labels[column] for column in measured_columns(variables[:, 1:], factors)[0]])
    resisted = note(f"The leverage weights resist outliers in {measured or 'no regressor'}, in up to 25% of the data.")
    if factors is not None:
        variables = robust_within(variables, factors)

    rows = np.sort(pattern_generator().permutation(len(variables))[:MOST_ROWS])
    design = whiten(np.column_stack([variables[rows, 1:], np.ones(len(rows))]))
    if len(rows) < ROWS_PER_COEFFICIENT * design.rank or design.rank == 1:
        return [resisted]
    weights = sample.used(sample.weights)
    assert weights is not None
    weighted = QuantileProblem(design, variables[rows, 0], weights=weights[rows]).solve()

    move = least_trimmed_squares(design.z, weighted.resid, pattern_generator())
    sizes = np.abs(weighted.resid - design.z @ move)
    typical = np.median(sizes)
    rejected = sizes > REJECTED * typical
    is_tied = typical <= ROUNDING * np.abs(weighted.resid).mean() and len(np.unique(variables[rows[~rejected], 0])) == 1
    if is_tied or rejected.mean() < MANY_REJECTED or np.median(np.abs(weighted.resid)) <= MUCH_WORSE * typical:
        return [resisted]

    changes = design.space.transform @ move
    column = int(np.argmax(np.abs(changes) * design.x.std(axis=0)))
    positions = sample.used(np.arange(len(sample.endog)))[rows[rejected]]
    found = caveat(
        "resistant-fit-disagrees",
        name=labels[column],
        weighted=weighted.centred[column],
        resistant=weighted.centred[column] + changes[column],
        share=rejected.mean(),
        observations=[sample.row_label(position) for position in positions],
    )
    return [resisted, found]
