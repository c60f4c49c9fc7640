"""A whole model on the shared pipeline: weighted least squares."""

import numpy as np

from robustreg.base.model import register_model
from robustreg.base.pipeline import WaldModel
from robustreg.data.sample import whitened_design
from robustreg.inference.solution import Solution


class LeastSquares(WaldModel):
    _title = "Least-Squares Regression Results"
    _supports = ("weights", "groups")

    def _solve(self, sample):
        design = whitened_design(sample)
        y = sample.used(sample.endog)
        weights = np.ones(len(y)) if sample.weights is None else sample.used(sample.weights)

        def fit(response, multipliers=1):
            weighted = design.z.T * (weights * multipliers)
            return np.linalg.solve(weighted @ design.z, weighted @ response)

        whitened = fit(y)
        resid = y - design.z @ whitened
        return Solution.of_scores(
            design, whitened, resid, scores=weights * resid, curvature=weights, refit=lambda draw: fit(resid, draw)
        )


register_model(LeastSquares, "example.least squares")
