"""Points with their log densities, weighted for fitting."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_rb.numerics import heartbeat
from pymc_rb.numerics.importance_weights import kish, truncated


class Points(NamedTuple):
    """Rows x, with weights that add up to 1 and are proportional to the measure times p."""

    x: np.ndarray
    logp: np.ndarray
    log_measure: np.ndarray
    log_weight: np.ndarray

    @classmethod
    def weighted(
        cls, x: np.ndarray, logp: np.ndarray, log_sampling: np.ndarray, least: float
    ) -> "Points":
        """Weight by importance, truncated until `least` points are effective or half are equal."""
        log_ratio, count = logp - log_sampling, 1
        half = np.isfinite(log_ratio).sum() / 2
        while kish(log_weight := truncated(log_ratio, count)) < least and count < half:
            count += 1 + count // 4
        if not half:
            raise ValueError("No point has any weight.")
        excess = np.maximum(log_ratio - log_weight.max(), 0.0)
        return cls(x, logp, -log_sampling - excess, log_softmax(log_weight))

    @property
    def effective(self) -> float:
        """The effective number of points."""
        return kish(self.log_weight)

    def share(self, log_share: np.ndarray) -> "Points":
        """Return the points of a part of p, which has that share of it at each."""
        rows = log_share > -7
        logp, log_measure = (self.logp + log_share)[rows], self.log_measure[rows]
        return Points(self.x[rows], logp, log_measure, log_softmax(logp + log_measure))

    def thinned(self, log_q: np.ndarray, count: int) -> "Points":
        """Return about `count` points. Those that matter to p or q stay, and stand for the rest."""
        if len(self.x) <= count:
            return self
        relevance = np.exp(self.log_weight) + softmax(self.log_measure + log_q)
        chance = np.minimum((relevance / 2 + 0.25 / len(relevance)) * count / 1.25, 1.0)
        rows = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
        logp, log_measure = self.logp[rows], (self.log_measure - np.log(chance))[rows]
        return Points(self.x[rows], logp, log_measure, log_softmax(logp + log_measure))

    def loss(self, log_q: np.ndarray) -> float:
        """Return the Kullback-Leibler divergence of q from p, over these points."""
        heartbeat.beat()  # as every fit of a map comes here often
        rows = self.log_weight > -50
        gap = self.log_weight[rows] - log_softmax(self.log_measure + log_q)[rows]
        loss = float(np.exp(self.log_weight[rows]) @ np.minimum(gap, 30))  # no outlier takes over
        return loss if np.isfinite(loss) else np.inf

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted mean and covariance, with heavy tails pulled in."""
        weight = np.exp(self.log_weight)
        x, weight = self.x[weight > 1e-12], weight[weight > 1e-12]
        order = np.argsort(x, axis=0)
        below = np.cumsum(weight[order], axis=0)
        ranks = [np.take_along_axis(order, (below < p).sum(0)[None], 0) for p in (0.1, 0.9)]
        low, high = (np.take_along_axis(x, rank, 0) for rank in ranks)
        reach = np.where(high > low, 2 * (high - low), np.inf)  # over 6 sds from a Gaussian's mean
        x = np.clip(x, low - reach, high + reach)
        mean = weight @ x
        return mean, (x - mean).T * weight @ (x - mean)
