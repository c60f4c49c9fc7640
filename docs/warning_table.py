"""Write the table of warnings.md from the catalogue. Each message is shown with the figures of an example."""

import re
from pathlib import Path

from robustreg.data.catalogue import SECTIONS
from robustreg.data.caveats import filled

PAGE = Path(__file__).with_name("warnings.md")
MARK = "<!-- The rest of this page is written by warning_table.py. -->\n"
HEADER = "| Code | What was seen | Why it matters | What to do |\n| --- | --- | --- | --- |"

#: The fields that most examples share.
USUAL = {"name": "y", "names": "x", "n": 200, "cov_type": "robust", "alpha": 0.05, "position": 3, "code": "x.shift(1)"}
DISORDER = "2019 follows 2020"
NO_ERRORS = "they have no standard errors"
EXAMPLES = {
    "delta-method-fails": dict(name="exp(x)"),
    "similar-labels": dict(name="region", labels="'North', 'north'", unit="level"),
    "missing-as-text": dict(name="groups", labels="'nan'", unit="cluster"),
    "power-in-formula": dict(base="x", power=2),
    "lag-out-of-order": dict(disorder=DISORDER),
    "lag-across-units": dict(evidence="the date 2020 is repeated"),
    "endogenous-term": dict(name="x:w", source="x"),
    "not-one-series": dict(method="This method takes", disorder=DISORDER),
    "clustered-by-time": dict(name="year"),
    "unused-option": dict(option="k", value=2, reason="with method='ls'"),
    "many-downweighted": dict(share=0.3),
    "transform-not-stored": dict(code="x.rank()"),
    "too-many-panels": dict(drawn=60, count=75),
    "attribute-lost": dict(action="stripped", name="note", reason="it holds data"),
    "collinear": dict(rank=3, columns=4, dependence="c is a combination of a, b"),
    "not-estimable": dict(names="a:b"),
    "prediction-not-estimable": dict(count=2, first=3),
    "level-without-effect": dict(name="firm", labels="'Acme'"),
    "censored-response": dict(
        count=70, extreme="maximum", limit=100, bound="ceiling", side="below", limits="(None, 100)"
    ),
    "beyond-limits": dict(q=0.25, count=90, names="g[T.c]"),
    "near-limits": dict(q=0.25, count=14),
    "beyond-follow-up": dict(q=0.9, highest=0.81),
    "near-follow-up": dict(q=0.8, share=0.4),
    "ties": dict(count=70, where="lie on the fit"),
    "exact-fit": dict(count=190),
    "exact-subsample": dict(names="2"),
    "resistant-fit-disagrees": dict(name="x", resistant=2.01, weighted=-2.98, share=0.4, observations="0, 1, 2, ..."),
    "single-unit": dict(unit="cluster", observations="Acme", effect=NO_ERRORS),
    "dummies-within-clusters": dict(names="firm[T.b], firm[T.c]", effect=NO_ERRORS),
    "few-clusters": dict(count=12, effective=5, cov_type="cluster"),
    "few-observations": dict(observations="7, 31", effective=3),
    "extreme-quantile": dict(effective=70, beyond=0.7, side="above", q=0.99),
    "joint-test-in-tail": dict(count=10, beyond=300, q=0.9),
    "shrunken-residuals": dict(factor=1.22),
    "small-cutoff": dict(k=0.1, share=0.08, effective=5.6),
    "incidental-parameters": dict(count=50, each=4),
    "dynamic-panel": dict(names="lag(y)", each=5, bias=0.2),
    "unmeasured-variance": dict(what="An interval"),
    "too-little-information": dict(
        null="a has no effect", reason="the covariance has 3 degrees of freedom for 5 restrictions"
    ),
    "bounded-df": dict(most=24),
    "hac-too-short": dict(lags=4, cause="their scores are persistent", ratio=1.8),
    "persistent-series": dict(root=0.82, effective=20),
    "lagged-response": dict(names="lag(y)"),
    "unmeasured-effect": dict(count=2, first=3),
    "quantiles-cross": dict(lower=0.25, upper=0.75),
    "outer-quantiles-cross": dict(lower=0.02, upper=0.98),
    "few-for-outer-quantiles": dict(count=2, needed=80, n=50, least=0.079),
    "few-for-prediction": dict(n=30, level=0.95, least=0.065),
    "heteroskedastic-prediction": dict(pvalue=0.002),
    "weak-instruments": dict(f=3.2, fault="which is under 10"),
    "weak-for-quantile": dict(f=3.2, fault="which is under 10"),
    "several-roots": dict(lowest=-4.1, highest=2.3),
    "level-rejected": dict(levels="region = Alps (2 of 4)"),
    "initial-fit-disagrees": dict(count=19),
    "noisy-leverage-points": dict(ratio=1.8),
    "knots-from-sample": dict(names="bs(x, df=5)", count=900000),
    "heaped-response": dict(count=40, q=0.1, value=7.25),
    "mass-in-decomposition": dict(share=0.43, value=0),
    "poor-overlap": dict(share=0.2, name="female = 1"),
    "few-for-decomposition": dict(reason="a group has only 8 clusters"),
    "few-periods": dict(each=4),
    "scales-not-positive": dict(share=0.12),
    "median-by-wald": dict(cause="absorbed effects"),
    "binary-endogenous": dict(name="x"),
    "plug-in-bias": dict(name="x", plug_in=5.662, moment=8.139),
    "heteroskedastic": dict(ratio=1.5, cov_type="slope"),
    "unsuitable-scores": dict(fault="a step found no change of sign", effect="It was not taken"),
    "empty-set": dict(cause=", because the subsamples disagree"),
    "non-gaussian-innovations": dict(fault="are not Gaussian"),
    "longer-memory": dict(lag=2, correlation=0.45, order=1),
    "heterogeneous-studies": dict(level=0.15),
    "estimate-on-bound": dict(names="kappa"),
    "excess-variance": dict(names="sigma", ratio=1.9),
    "slow-reversion": dict(reversions=4.8, fewest=15),
}

#: The thresholds that a message does not state.
RAISED = {
    "delta-method-fails": "when the function leaves its tangent by 35% of the interval's half-width",
    "censored-response": "when an extreme is twice as common as the next two values predict, and the fit reaches it "
    "at 0.1 sqrt(n) observations; or, for Huber and rank fits, comes within Huber's cutoff of it at 0.35 sqrt(n)",
    "resistant-fit-disagrees": "when that fit, to at most 500 observations, rejects 15% and lowers the median "
    "absolute residual by a third",
    "near-limits": "when the observations two standard errors inside the limits hold under a quarter of a "
    "coefficient's information, or under three of them for each coefficient are expected beyond the quantile",
    "near-follow-up": "from 5% of the replications",
    "single-unit": "always; the jackknife then gives NaN",
    "dummies-within-clusters": "always",
    "two-clusters": "under 1.3 degrees of freedom. The test is conservative with balanced clusters and over-rejects "
    "otherwise",
    "few-clusters": "when the corrected interval is 15% wider",
    "few-observations": "when the corrected interval is 25% wider; for a quantile or rank fit, when the effective "
    "number is under 3.5",
    "extreme-quantile": "when too few effective observations lie beyond the quantile. The limit rises from 3.5 at the "
    "median to 8 in the far tail",
    "joint-test-in-tail": "outside the quantiles 0.15 to 0.85, for four or more restrictions with under 120 such "
    "observations each",
    "shrunken-residuals": "from a factor of 1.08",
    "small-cutoff": "for k under 0.6, with under 40 effective observations within the cutoff",
    "incidental-parameters": "away from the median, when the [bias](models/effects.md#assumptions) may exceed 0.35 "
    "standard errors",
    "dynamic-panel": "when the units outnumber 0.25 times the square root of the number of observations",
    "too-little-information": "when the F distribution would have under one denominator degree of freedom, or the "
    "covariance is singular",
    "hac-too-short": "when persistence calls for an interval 15% wider, high leverage for one 25% wider, or the "
    "stretches of time give under 3 degrees of freedom; and the EWC interval is at least 5% wider",
    "brief-regressor": "when the stretches of time give under 1.3 degrees of freedom",
    "persistent-series": "when that number is under 28, and under 56% of the series' length",
    "unmeasured-effect": "for a quantile, when under 1.5 of the level's observations are expected beyond it; and "
    "whenever the level's residuals do not vary",
    "quantiles-cross": "by a conservative 5% test of the worst crossing. Fits with absorbed effects are not checked",
    "heteroskedastic-prediction": "by a 1% test",
    "several-roots": "when the moment between the roots reaches one standard deviation",
    "plug-in-bias": "by a 1% test, when the gap also exceeds half a standard error",
    "heteroskedastic": "for a rank fit with `cov_type='slope'` or `'line-search'`, when a rank test finds it and the "
    "sandwich standard error is 10% larger; for `cov_type='nonrobust'`, when that is 15% larger, and the variances "
    "differ by 2.5 standard errors",
    "excess-variance": "from a ratio of 1.5",
}

#: When an alternative is given, for those that do not say so themselves.
GIVEN = {
    "ties": {
        "dither": "LADAnova",
        "quantile": "RankOneStep",
        "least squares": "TwoStageHuber",
        "by hand": "With censoring",
    },
    "beyond-limits": {"higher": "At a floor", "lower": "At a ceiling"},
    "near-limits": {"higher": "At a floor", "lower": "At a ceiling"},
    "exact-fit": {
        "dither": "LADAnova",
        "least squares": "TwoStageHuber",
        "quantile": "RankOneStep",
        "sign tests": "SignRegression",
    },
    "not-one-series": {"other tests": "In the diagnostics of a panel"},
    "extreme-quantile": {"central jackknife": "With high leverage too"},
    "joint-test-in-tail": {"fewer": "With a covariance that has only Wald tests"},
    "too-little-information": {"dither": "For a single restriction"},
    "few-for-outer-quantiles": {"fewer": "If that exceeds 0.5"},
}

#: Python in a message: a method chain, a call, an option, a bracket of a formula, a power, or a name from the package.
CALL = r"\((?:[^()]|\([^()]*\))*\)"
PYTHON = re.compile(
    rf"(?:(?<![\w)])\.)?\w+(?:\.\w+)*{CALL}(?:(?:\.\w+)+{CALL})*"
    r"|\w+=(?:'[^']*'|\d+\.\d+|\w+)?|\[[^]]*~[^]]*]|\w+\*\*\w+|\b[a-z]+(?:_[a-z]+)+\b"
    r"|\b(?:QuantileRegression|HuberRegression|LADAnova|TwoStageHuber|RankOneStep|SignRegression|SplitSampleInference)\b"
)


def marked(text):
    return PYTHON.sub(r"`\g<0>`", text)


def row(code, kind):
    fields = USUAL | EXAMPLES.get(code, {})
    seen = marked(filled(kind.seen, fields))
    if code in RAISED:
        seen += f"<br>*Raised* {RAISED[code]}."

    remedies = []
    for name, advice in ({"": kind.advice} if isinstance(kind.advice, str) else kind.advice).items():
        given = GIVEN.get(code, {}).get(name)
        remedy = filled(advice, fields)
        remedies.append(marked(f"{given}: {remedy}" if given else remedy))

    cells = [f"`{code}`<br>{kind.category.__name__}", seen, marked(filled(kind.matters, fields)), "<br>".join(remedies)]
    return f"| {' | '.join(cells)} |"


def page():
    """The whole page: its own introduction, and then the table."""
    introduction = PAGE.read_text("utf-8").partition(MARK)[0]
    sections = [
        "\n".join([f"\n## {heading}\n", HEADER, *(row(code, kind) for code, kind in kinds.items())])
        for heading, kinds in SECTIONS.items()
    ]
    return introduction + MARK + "\n".join(sections) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
