"""An estimator is a weight per draw, and a way to judge the error of a weighted mean."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_rb.estimation.errors.convergence import standard_error

FEWEST_BATCHES = 4096  # a much longer chain is summed in so many batches, to save time


class Estimator:
    """Weights of mean 1 over (chain, draw), the method's name, and why it was used."""

    def __init__(self, method: str, weights: np.ndarray, reason: str = "as you asked") -> None:
        self.method, self.weights, self.reason = method, weights, reason

    def mean(self, h: np.ndarray) -> np.ndarray:
        """Return the weighted mean of each series in h, of shape (series, chain, draw)."""
        flat = h.reshape(len(h), -1)
        constant = flat.min(axis=1) == flat.max(axis=1)  # whose mean must come out exact
        return np.where(constant, flat[:, 0], flat @ self.weights.ravel() / self.weights.size)

    def expected(self, function: Callable[[np.ndarray], np.ndarray], h: np.ndarray) -> np.ndarray:
        """Return the series to average for the mean of an elementwise function of h."""
        return function(h)

    def least_error(self, function: Callable[[np.ndarray], np.ndarray], h: np.ndarray) -> Any:
        """Return an error of that mean which the series cannot show."""
        return 0.0

    def plain(self) -> "Estimator":
        """Return the estimator of the same posterior that uses nothing from the record."""
        return Estimator("plain", np.ones(self.weights.shape))

    def mean_square(self, h: np.ndarray) -> np.ndarray:
        """Return the weighted mean of each series' squares."""
        return np.einsum("mcd,mcd,cd->m", h, h, self.weights) / self.weights.size

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the standard error of each weighted mean, given the series less that mean."""
        length = centred.shape[-1] // FEWEST_BATCHES
        if self.method == "plain" or length < 4:  # "plain" must be exactly ArviZ's
            return standard_error(self.weights * centred)
        # Means of short batches have the same error, and far fewer terms to transform.
        starts = np.arange(0, centred.shape[-1], length)
        sums = np.array([np.add.reduceat(self.weights * one, starts, axis=-1) for one in centred])
        return standard_error(sums) * len(starts) / centred.shape[-1]


class OnSomeChains(Estimator):
    """Another estimator, fitted to the chains in a mask. The others get no weight."""

    def __init__(self, inner: Estimator, chains: np.ndarray) -> None:
        weights = np.zeros((len(chains), inner.weights.shape[1]))
        weights[chains] = inner.weights / chains.mean()
        left_out = f"{np.sum(~chains)} of {len(chains)} chains were stuck, slow or blind to a mode"
        super().__init__(inner.method, weights, f"{inner.reason}; {left_out}, and left out")
        self._inner, self._chains = inner, chains

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the other estimator's errors."""
        return self._inner.mcse(centred[:, self._chains])
