"""Estimates from N draws of an emulated posterior, of which n were solved.

Let r be the true density over the emulated one at a solved draw, scaled to a mean of 1. Then

    mean_N(h) + mean_n((r - 1) (h - mean_N(h)))

has almost no bias. As weights, it would be negative wherever r is a little under 1. So each draw
gets the r of the nearest solved one instead, and whatever that leaves of the correction is added
to the error bar.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from pymc_rb.estimation.estimator import Estimator
from pymc_rb.numerics.importance_weights import log_mean
from pymc_rb.stored.record import Record

UNSEEN = 3.0  # n solves all miss a wrong region of mass 3 / n in one run out of twenty


class Audit:
    """The solved draws of a record. `log_evidence` is that of the mean ratio, before scaling."""

    def __init__(self, record: Record) -> None:
        self._record, self.solved = record, record.solved
        log_ratio = (record.logp - record.log_q)[self.solved]
        if len(log_ratio) < 2 or not (log_ratio > -np.inf).any():
            raise ValueError(
                "These draws are emulated, and too few of them were solved to show how well. "
                "Allow more calls, or select a stretch that has more with rb_solved."
            )
        self.log_evidence = float(log_mean(log_ratio))
        self.ratio = np.exp(log_ratio - self.log_evidence)
        self.floor = UNSEEN / len(log_ratio)  # of any error bar, in sds

    @property
    def error_of_log_evidence(self) -> float:
        """Its standard error."""
        return math.hypot(self.ratio.std(ddof=1) / math.sqrt(len(self.ratio)), self.floor)

    def weights(self) -> np.ndarray:
        """Return the ratio of each draw's nearest solved one, scaled to a mean of 1."""
        x = self._record.position
        u = x / (x.std(axis=(0, 1)) + 1e-300)
        weights = self.ratio[KDTree(u[self.solved]).query(u)[1]]
        return weights / weights.mean()


class Audited(Estimator):
    """Any weights on such draws, with error bars that allow for what the audit shows."""

    def __init__(self, audit: Audit, is_weighted: bool) -> None:
        self._audit, count = audit, f"{len(audit.ratio):,} of {audit.solved.size:,}"
        if is_weighted:
            reason = f"most draws are emulated, and are weighted by the {count} that were solved"
            super().__init__("audited", audit.weights(), reason)
        else:
            reason = f"most draws are emulated, and {count} were solved"
            super().__init__("plain", np.ones(audit.solved.shape), reason)

    def mcse(self, centred: np.ndarray) -> np.ndarray:
        """Return the draws' own error, with that of the correction, and the floor."""
        audit, plain = self._audit, centred.mean(axis=(1, 2))
        terms = (audit.ratio - 1) * (centred[:, audit.solved] - plain[:, None])
        left_out = plain + terms.mean(axis=1)
        of_audit = terms.var(axis=1, ddof=1) / terms.shape[1] + left_out**2
        unseen = audit.floor**2 * self.mean_square(centred)
        return np.sqrt(super().mcse(centred) ** 2 + of_audit + unseen)

    def plain(self) -> Estimator:
        """Return the one with equal weights."""
        return Audited(self._audit, is_weighted=False)
