"""Does median age differ by party in the 1996 American National Election Study?"""

from statsmodels.datasets import anes96

import robustreg as rr

data = anes96.load_pandas().data.astype({"PID": int})  # 0 = strong Democrat, ..., 6 = strong Republican
res = rr.LADAnova.from_formula("age ~ C(PID) + income", data).fit(rng=0)

print(res.summary(), end="\n\n")
print(res.anova_table().round(4), end="\n\n")
print(res.pairwise("C(PID)").round(4).to_string())
