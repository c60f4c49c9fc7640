"""Write linearmodels.json, and the columns of the two data sets that it needs. Needs linearmodels."""

import json
from pathlib import Path

import linearmodels
from linearmodels.datasets import card, mroz
from linearmodels.iv import IV2SLS

HERE = Path(__file__).parent
DATA = {
    "mroz": (mroz, ["lwage", "exper", "expersq", "educ", "motheduc", "fatheduc", "huseduc", "age", "hours"]),
    "card": (card, ["lwage", "exper", "expersq", "educ", "black", "smsa", "south", "nearc2", "nearc4"]),
}
MODELS = [
    ("mroz", "lwage ~ 1 + exper + expersq + [educ ~ fatheduc]", "age", None),
    ("mroz", "lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc]", "age", None),
    ("mroz", "lwage ~ 1 + [educ + exper ~ motheduc + fatheduc + huseduc + age]", "age", "hours"),
    ("card", "lwage ~ 1 + exper + expersq + black + smsa + south + [educ ~ nearc4]", "exper", None),
    ("card", "lwage ~ 1 + exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4]", "exper", None),
]

frames = {name: source.load()[columns].dropna(subset="lwage") for name, (source, columns) in DATA.items()}
fits = []
for name, formula, groups, weights in MODELS:
    data = frames[name]
    model = IV2SLS.from_formula(formula, data, weights=weights and data[weights])
    robust = model.fit()
    fit = {"data": name, "formula": formula, "groups": groups, "weights": weights, "params": robust.params.to_dict()}
    fit["robust"] = robust.std_errors.to_dict()
    fit["cluster"] = model.fit(cov_type="clustered", clusters=data[groups]).std_errors.to_dict()
    fit["HAC"] = model.fit(cov_type="kernel", kernel="bartlett", bandwidth=4).std_errors.to_dict()
    fit["first_stage_chi2"] = robust.first_stage.diagnostics["f.stat"].to_dict()
    if weights is None:
        fit["exogeneity"] = robust.wooldridge_regression.stat
        fit["overid"] = robust.wooldridge_overid.stat if "+" in formula.split("~")[-1] else None
    fits.append(fit)
for name, data in frames.items():
    data.to_csv(HERE / f"{name}.csv", index=False)
origin = (
    f"linearmodels {linearmodels.__version__}, IV2SLS, by make_linearmodels.py. Data: Mroz (1987, Econometrica 55) "
    "and Card (1995), as distributed with Wooldridge's textbooks and with linearmodels"
)
(HERE / "linearmodels.json").write_text(json.dumps({"origin": origin, "fits": fits}, indent=1) + "\n")
