"""An estimator is a weight per draw, and a way to judge the error of a weighted mean."""

import numpy as np

from pymc_rb.estimation.convergence import standard_error


class Estimator:
    """Weights of mean 1 over (chain, draw), the method's name, and why it was used."""

    def __init__(self, method: str, weights: np.ndarray, reason: str = "as requested") -> None:
        self.method, self.weights, self.reason = method, weights, reason

    def mean(self, h: np.ndarray) -> np.ndarray:
        """Return the weighted mean of each series in h, of shape (series, chain, draw)."""
        first = h[:, :1, :1]  # taken out so that a constant's mean is exact
        flat = (h - first).reshape(len(h), -1)
        return first[:, 0, 0] + flat @ self.weights.ravel() / self.weights.size

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the standard error of each weighted mean, given the series less that mean."""
        return standard_error(self.weights * centred)
