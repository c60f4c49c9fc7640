"""Coverage of the 95% intervals of get_prediction with absorbed effects."""

from harness import options, percent, simulate, table

import numpy as np

import robustreg as rr

FITS = {
    "Huber": lambda *data, **given: rr.HuberRegression(*data, **given).fit(cov_type="one-step"),
    "median": lambda *data, **given: rr.QuantileRegression(*data, **given).fit(cov_type="cluster"),
    "q = 0.75": lambda *data, **given: rr.QuantileRegression(*data, **given).fit(0.75, cov_type="cluster"),
}
DESIGNS = [(4, "t4", 1), (8, "t4", 1), (20, "t4", 1), (8, "t4", 2), (8, "unequal", 1), (8, "AR(0.5)", 1)]
UNITS = 40


def trial(rng, name, periods, errors, factors):
    unit, period = np.divmod(np.arange(UNITS * periods), periods)

    def draw_errors():
        if errors == "t4":
            return rng.standard_t(4, len(unit))
        noise = rng.standard_normal((UNITS, periods))
        if errors == "AR(0.5)":
            for t in range(1, periods):
                noise[:, t] = 0.5 * noise[:, t - 1] + 0.75**0.5 * noise[:, t]
        return noise.ravel() * scales

    scales = np.geomspace(0.3, 3, UNITS)[unit] if errors == "unequal" else 1
    effects = rng.standard_normal(UNITS)[unit] + (factors > 1) * rng.standard_normal(periods)[period]
    x = effects + rng.standard_normal(len(unit))
    truth = x + effects
    res = FITS[name](truth + draw_errors(), x, absorb=[unit, period][:factors])

    prediction = res.get_prediction()
    quartile = 0.7407 if errors == "t4" else 0.6745 * scales
    targets = (truth + (name == "q = 0.75") * quartile, truth + draw_errors())
    ends = (prediction.conf_int(), prediction.conf_int(obs=True))
    covered = [np.mean((each[:, 0] <= target) & (target <= each[:, 1])) for each, target in zip(ends, targets)]
    return [np.isnan(ends[0]).mean(), *covered]


def rows(settings):
    for design in DESIGNS:
        for name in FITS:
            missing, fit, new = simulate(trial, settings, name, *design).mean(axis=0)
            yield [*design, name, "NaN, with a warning" if missing == 1 else percent(fit / (1 - missing)), percent(new)]


if __name__ == "__main__":
    header = ["periods", "errors", "factors", "model", "regression function", "new response"]
    table(f"{UNITS} units, and every observation's prediction", header, rows(options(__doc__, reps=200)))
