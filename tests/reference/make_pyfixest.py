"""Record pyfixest's estimates and clustered errors, without its small-sample factors."""

import json
import sys
from pathlib import Path

import pyfixest as pf

sys.path.insert(0, str(Path(__file__).parents[1]))
from panels import firms

data = firms().drop(index=[3, 10, 11, 100])
#: Our formula, factors and options; then pyfixest's formula and clusters.
CASES = {
    "ols": ("y ~ x + d", ["firm", "year"], {}, "y ~ x + d | firm + year", "firm"),
    "weighted": ("y ~ x + d", ["firm", "year", "g"], {"weights": "w"}, "y ~ x + d | firm + year + g", "firm"),
    "iv": ("y ~ x + [d ~ z1 + z2]", ["firm", "year"], {}, "y ~ x | firm + year | d ~ z1 + z2", "firm"),
    "two-way": ("y ~ x", ["firm"], {"groups": ["firm", "year"]}, "y ~ x | firm", "firm + year"),
}
recorded = {"origin": f"feols of pyfixest {pf.__version__}"}
for name, (formula, absorb, options, theirs, clusters) in CASES.items():
    plain = pf.ssc(k_adj=False, G_adj=False)
    fit = pf.feols(theirs, data, {"CRV1": clusters}, weights=options.get("weights"), ssc=plain, fixef_tol=1e-13)
    recorded[name] = {"formula": formula, "absorb": absorb, "options": options, "names": list(fit.coef().index)}
    recorded[name] |= {"coef": list(fit.coef()), "se": list(fit.se())}
Path(__file__).with_name("pyfixest.json").write_text(json.dumps(recorded, indent=1))
