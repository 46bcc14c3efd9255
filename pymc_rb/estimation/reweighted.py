"""Estimates for another posterior, whose density is the sampled one times a ratio r.

The mean of h is then E[r h] / E[r]. By the delta method its error is that of the mean of
r (h - mean) / E[r], which the estimator for the sampled posterior can judge.
"""

import numpy as np

from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.independent.controls import ORDINARY_RATIO, UNSEEN_FACTOR


class Reweighted(Estimator):
    """Another estimator, with each draw's weight multiplied by exp(`log_ratio`)."""

    def __init__(self, inner: Estimator, log_ratio: np.ndarray) -> None:
        ratio = np.exp(log_ratio - np.nan_to_num(log_ratio.max(), neginf=0.0))
        if not (mean := float(np.mean(inner.weights * ratio))) > 0:
            raise ValueError(
                "The reweighted posterior rules out all of these draws. Sample the new model, "
                "with warm_start= set to this result."
            )
        self._inner, self._log_ratio, self._ratio = inner, log_ratio, ratio / mean
        self.log_mean_ratio = float(np.log(mean) + log_ratio.max())
        reason = f"{inner.reason}; then reweighted by your log ratio"
        super().__init__(inner.method, inner.weights * self._ratio, reason)

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the delta method's error, with an allowance for larger ratios than were seen."""
        beyond_the_usual = np.maximum(self._ratio - ORDINARY_RATIO, 0.0) * np.abs(centred)
        unseen = UNSEEN_FACTOR * beyond_the_usual.max(axis=(1, 2)) / self._ratio.size
        return np.hypot(self._inner.mcse(self._ratio * centred), unseen)

    def error_of_log_mean_ratio(self) -> float:
        """Return the standard error of `log_mean_ratio`."""
        unseen = UNSEEN_FACTOR * max(self._ratio.max() - ORDINARY_RATIO, 0.0) / self._ratio.size
        return float(np.hypot(self._inner.mcse(self._ratio[None] - 1)[0], unseen))

    def plain(self) -> Estimator:
        """Return the one whose only weights are the ratios."""
        return Reweighted(self._inner.plain(), self._log_ratio)
