"""Calibrated weights and their error bars. docs/method.md has the derivation."""

import math
from typing import Protocol

import numpy as np

from pymc_rb.estimation.calibration.fit import Fit, solve
from pymc_rb.estimation.calibration.tilt import tilt
from pymc_rb.estimation.errors.batches import Batches
from pymc_rb.estimation.errors.convergence import standard_error
from pymc_rb.estimation.estimator import Estimator

MAX_WEIGHT_VARIANCE = 0.08
"""Of the calibration's factor. A function unrelated to G loses less than this in variance."""


class ErrorModel(Protocol):
    """Features G of the draws, and series U of mean zero that tell how far G's mean is off."""

    count: int
    batch_controls: np.ndarray

    def values(self, chain: int, rows: slice) -> np.ndarray:
        """Return G, a row per feature."""

    def fit(self, without: int | None = None) -> Fit:
        """Return the fit to all draws, or to all but one block's."""

    def exposure(self, chain: int, rows: slice) -> np.ndarray | float:
        """Return how much each draw suggests a tail that the run has not seen."""

    def widened(
        self, seen: np.ndarray, sd: np.ndarray, extreme: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """Add what the run cannot show to its errors. `extreme` is the largest exposed |h|."""


def jackknife_error(estimates: np.ndarray) -> np.ndarray:
    """Return the standard error from estimates that each leave out one block."""
    return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))


class Calibration(Estimator):
    """Reweights the draws so that the mean of G moves by `strength` times its estimated error."""

    def __init__(
        self, weights: np.ndarray, base: np.ndarray, model: ErrorModel, fit: Fit, strength: float
    ) -> None:
        super().__init__("calibrated", weights)
        self.base, self.model, self.strength = base, model, strength
        self._batches = Batches(*base.shape)
        self._to_theta = strength * solve(fit.covariance, fit.slopes.T).T
        refits = (model.fit(without=block) for block in range(len(self._batches.blocks)))
        means, lambdas = zip(*((r.mean, solve(r.covariance, r.error)) for r in refits), strict=True)
        self._refit_means, self._refit_lambdas = np.array(means), strength * np.array(lambdas)

    @classmethod
    def fit(cls, model: ErrorModel, base: np.ndarray, moves: int) -> "Calibration | None":
        """Calibrate the weights `base` of a run that moved so often; None if that fails."""
        fit = model.fit()
        # The variance that the factor is expected to have at full strength.
        weight_variance = np.trace(solve(fit.covariance, fit.error_covariance))
        if not (np.isfinite(weight_variance) and np.isfinite(fit.error).all()):
            return None
        # A run cannot vouch for regions rarer than one in its moves, so even on an exactly
        # Gaussian posterior that much of the plain error is left in.
        affordable = math.sqrt(MAX_WEIGHT_VARIANCE / max(weight_variance, 1e-300))
        strength = min(1 - moves**-0.5, affordable)
        weights = tilt(model.values, base, fit, -strength * fit.error)
        return None if weights is None else cls(weights, base, model, fit, strength)

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the larger of two errors, each of which sees what the other misses.

        The autocorrelation of w (h - mean) - theta' U sees chains that disagree; a block
        jackknife that refits everything sees the noise in theta.
        """
        batches, blocks = self._batches, len(self._batches.blocks)
        batch_wh = np.empty((len(centred), batches.count))
        w, wh = np.zeros((blocks, 1)), np.zeros((blocks, len(centred)))
        wgh = np.zeros((blocks, self.model.count, len(centred)))
        extreme = np.zeros(len(centred))
        for block, chain, rows, where, starts in batches.stretches():
            weighted = self.base[chain, rows] * centred[:, chain, rows]
            batch_wh[:, where] = np.add.reduceat(weighted, starts, axis=1)
            w[block] += self.base[chain, rows].sum()
            wh[block] += batch_wh[:, where].sum(axis=1)
            wgh[block] += self.model.values(chain, rows) @ weighted.T
            exposed = np.abs(centred[:, chain, rows]) * self.model.exposure(chain, rows)
            np.maximum(extreme, exposed.max(axis=1), out=extreme)

        size, mean = self.base.size, self._refit_means.mean(axis=0)
        theta = self._to_theta @ (wgh.sum(axis=0) - np.outer(mean, wh.sum(axis=0))) / size
        residuals = (batch_wh - theta.T @ self.model.batch_controls) * (batches.count / size)
        serial = standard_error(residuals.reshape(len(centred), batches.chains, -1))

        w, wh, wgh = (sums.sum(axis=0) - sums for sums in (w, wh, wgh))
        covariance = wgh - self._refit_means[:, :, None] * wh[:, None, :]
        estimates = (wh - np.einsum("bp,bpm->bm", self._refit_lambdas, covariance)) / w
        seen = np.maximum(serial, jackknife_error(estimates))
        return self.model.widened(seen, np.sqrt(self.mean_square(centred)), extreme, theta)
