"""Calibrated weights and their error bars. docs/method.md has the derivation."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_rb.estimation.batches import Batches
from pymc_rb.estimation.controls import Controls
from pymc_rb.estimation.convergence import standard_error
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.regression import Fit, Regression, solve
from pymc_rb.estimation.tilt import tilt
from pymc_rb.record import Record

MAX_WEIGHT_VARIANCE = 0.08
"""Of the calibration's factor. A function unrelated to G loses less than this in variance."""

MIN_DRAWS_PER_CHAIN = 16

# Two allowances in the error bars, sized by simulation: see `Calibration._widened`.
EXCURSION_FACTOR, MAX_EXCURSION = 3.0, 1.5
BIAS_DRAWS, UNKNOWN_MISFIT = 250.0, 0.3


class Calibration(Estimator):
    """Reweights the draws so that the mean of G moves by `strength` times its estimated error."""

    def __init__(
        self, weights: np.ndarray, base: np.ndarray, controls: Controls, batches: Batches,
        regression: Regression, fit: Fit, strength: float, ess: float,
    ) -> None:  # fmt: skip
        super().__init__("calibrated", weights)
        self.base, self.controls, self.strength = base, controls, strength
        self._batches, self._batch_controls = batches, regression.batch_controls
        self._ess = ess
        self._to_theta = strength * solve(fit.covariance, fit.slopes.T).T
        refits = [regression.fit(without=block) for block in range(len(batches.blocks))]
        self._refit_means = np.array([refit.mean for refit in refits])
        self._refit_lambdas = strength * np.array([solve(r.covariance, r.error) for r in refits])

    @classmethod
    def fit(cls, records: Sequence[Record], base: np.ndarray, ess: float) -> "Calibration | None":
        """Calibrate `base`, given the slowest coordinate's ESS; None if the draws do not allow."""
        if base.shape[1] < MIN_DRAWS_PER_CHAIN:
            return None
        controls, batches = Controls.choose(records, ess), Batches(*base.shape)
        if controls is None:
            return None
        regression = Regression(controls, batches, base)
        fit = regression.fit()
        weight_variance = np.trace(solve(fit.covariance, fit.error_covariance))
        if not (np.isfinite(weight_variance) and np.isfinite(fit.error).all()):
            return None
        # A run cannot vouch for regions rarer than one in its moves, so even on an exactly
        # Gaussian posterior that much of the plain error is left in.
        moves = sum(int(record.accepted.sum()) for record in records)
        affordable = math.sqrt(MAX_WEIGHT_VARIANCE / max(weight_variance, 1e-300))
        strength = min(1 - moves**-0.5, affordable)
        for _ in range(3):
            weights = tilt(controls, batches, base, fit, -strength * fit.error)
            if weights is not None:
                return cls(weights, base, controls, batches, regression, fit, strength, ess)
            strength /= 2
        return None

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the larger of two errors, each of which sees what the other misses.

        The autocorrelation of w (h - mean) - theta' U sees chains that disagree; a block
        jackknife that refits everything sees the noise in theta.
        """
        batches, blocks = self._batches, len(self._batches.blocks)
        batch_wh = np.empty((len(centred), batches.count))
        w, wh = np.zeros((blocks, 1)), np.zeros((blocks, len(centred)))
        wgh = np.zeros((blocks, self.controls.count, len(centred)))
        extreme = np.zeros(len(centred))
        for block, chain, rows, where, starts in batches.stretches():
            weighted = self.base[chain, rows] * centred[:, chain, rows]
            batch_wh[:, where] = np.add.reduceat(weighted, starts, axis=1)
            w[block] += self.base[chain, rows].sum()
            wh[block] += batch_wh[:, where].sum(axis=1)
            wgh[block] += self.controls.values(chain, rows) @ weighted.T
            exposed = np.abs(centred[:, chain, rows]) * self.controls.exposure(chain, rows)
            np.maximum(extreme, exposed.max(axis=1), out=extreme)

        size, mean = self.base.size, self._refit_means.mean(axis=0)
        theta = self._to_theta @ (wgh.sum(axis=0) - np.outer(mean, wh.sum(axis=0))) / size
        residuals = (batch_wh - theta.T @ self._batch_controls) * (batches.count / size)
        serial = standard_error(residuals.reshape(len(centred), batches.chains, -1))

        w, wh, wgh = (sums.sum(axis=0) - sums for sums in (w, wh, wgh))
        covariance = wgh - self._refit_means[:, :, None] * wh[:, None, :]
        estimates = (wh - np.einsum("bp,bpm->bm", self._refit_lambdas, covariance)) / w
        seen = np.maximum(serial, np.sqrt((blocks - 1) * estimates.var(axis=0)))
        return self._widened(seen, np.sqrt(self.mean_square(centred)), extreme)

    def _widened(self, seen: np.ndarray, sd: np.ndarray, extreme: np.ndarray) -> np.ndarray:
        """Allow for what the run cannot show. Both terms vanish as the run grows.

        Calibration discounts an overlong visit to a heavy tail but cannot supply a missing one.
        That biases it a little, and once the bulk's error is gone, the tail's is what remains.
        `extreme` is how far out h was seen where the stand-in does not vouch for the tail.
        """
        stand_in = self.controls.stand_in
        misfit = UNKNOWN_MISFIT if stand_in is None else min(stand_in.misfit, 1.0)
        plain = sd / math.sqrt(self._ess)
        one_visit = extreme / self._ess / np.maximum(plain, 1e-300)
        tail = plain * np.minimum(EXCURSION_FACTOR * one_visit**2, MAX_EXCURSION)
        return np.hypot(seen * math.sqrt(1 + BIAS_DRAWS * misfit**2 / self._ess), tail)
