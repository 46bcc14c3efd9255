"""The draws of all proposals so far, each weighed against the mixture of those proposals."""

import math

import numpy as np
from scipy.special import log_softmax

from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps
from pymc_rb.numerics.importance_weights import kish, truncated
from pymc_rb.warmup.pool import Pool

# Of the weight in a fit, for the points that the search paid for. Without them the error bar of
# a funnel's neck is a third wider.
SEARCH_SHARE = 0.15


def efficiency(log_weight: np.ndarray, log_ratio: np.ndarray) -> float:
    """Return 1 / E[p / q] from weighted draws of a normalised p: Kish's share of q's draws."""
    return round(float(np.exp(-np.logaddexp.reduce(log_softmax(log_weight) + log_ratio))), 6)


class ImportanceSample:
    """Rows of the pool. `log_sampling` is the log of the number of draws expected per volume.

    Particles, and the points of restarts and tail walks, have no known density, so they say nothing
    of mass. They still show the posterior's shape, and join the fits.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool, self._rounds = pool, list[tuple[Maps, int]]()
        self.rows, self.log_sampling = np.zeros(0, int), np.zeros(0)
        self._others, self._other_sampling = np.zeros(0, int), np.zeros(0)
        self._other_heights = np.zeros(0)  # logp, plus the log of how many such points there are
        self._searched = np.zeros(0, bool)
        self._log_q: list[tuple[Maps, np.ndarray]] = []  # of the last rivals, which often return
        self.predicted = np.zeros((0, 0))  # as in `Findings`

    @property
    def drawn(self) -> int:
        """The number of draws, with those that were out of range."""
        return sum(count for _, count in self._rounds)

    @property
    def x(self) -> np.ndarray:
        """The draws."""
        return self._pool.x[self.rows]

    @property
    def log_weight(self) -> np.ndarray:
        """The draws' importance weights, whose sum estimates the evidence."""
        return self._pool.logp[self.rows] - self.log_sampling

    @property
    def truncated(self) -> np.ndarray:
        """The same, truncated."""
        return truncated(self.log_weight)

    @property
    def log_evidence(self) -> float:
        """A robust estimate of it."""
        return float(np.logaddexp.reduce(self.truncated))

    def add_round(self, q: Maps, count: int, rows: np.ndarray) -> None:
        """Add the rows that were evaluated, of `count` draws from q."""
        self.log_sampling = np.append(self.log_sampling, self._sampling(rows))
        self.rows = np.append(self.rows, rows)
        self._rounds.append((q, count))
        self.log_sampling = np.logaddexp(self.log_sampling, math.log(count) + q.logpdf(self.x))
        own = math.log(count) + q.logpdf(self._pool.x[self._others])
        self._other_sampling = np.logaddexp(self._other_sampling, own)

    def add_others(self, rows: np.ndarray, heights: np.ndarray, searched: bool = False) -> None:
        """Add rows that lie about as densely as exp(`heights`) over the evidence."""
        self._others = np.append(self._others, rows)
        self._other_sampling = np.append(self._other_sampling, self._sampling(rows))
        self._other_heights = np.append(self._other_heights, heights)
        self._searched = np.append(self._searched, np.full(len(rows), searched))

    def efficiencies(self, rivals: list[Maps]) -> list[float]:
        """Estimate the share of each q's draws that would be effective."""
        log_weight, known, found = self.log_weight, self._log_q, []
        self._log_q = []
        for q in rivals:
            old = next(
                (log_q for other, log_q in [*self._log_q, *known] if other is q), np.zeros(0)
            )
            self._log_q.append((q, log_q := np.append(old, q.logpdf(self.x[len(old) :]))))
            own = self._pool.logp[self.rows] - log_q - np.logaddexp.reduce(log_weight)
            found.append(efficiency(log_weight, own))
        return found

    def all_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws and the other rows, with a `log_sampling` for each."""
        log_evidence = self.log_evidence
        others = np.logaddexp(self._other_sampling, self._other_heights - log_evidence)
        weight = np.exp(self._pool.logp[self._others] - others - log_evidence)[self._searched].sum()
        share = max(SEARCH_SHARE, 1 - kish(self.truncated) / (1 + self._searched.sum()))
        others[self._searched] += math.log(max(weight / share, 1.0))
        return np.append(self.rows, self._others), np.append(self.log_sampling, others)

    def points(self, least: float) -> Points:
        """Return all points for a fit, with at least so many effective if that can be."""
        rows, log_sampling = self.all_rows()
        x, logp = self._pool.x[rows], self._pool.logp[rows]
        if len(self.predicted):  # earlier draws, which lie about as the posterior's would
            x, more = np.concatenate([x, self.predicted[:, :-1]]), self.predicted[:, -1]
            heights = np.append(logp, more) + math.log(len(more)) - self.log_evidence
            log_sampling = np.logaddexp(
                heights, np.append(log_sampling, np.full(len(more), -np.inf))
            )
            logp = np.append(logp, more)
        return Points.weighted(x, logp, log_sampling, least)

    def _sampling(self, rows: np.ndarray) -> np.ndarray:
        total = np.full(len(rows), -np.inf)
        for q, count in self._rounds:
            total = np.logaddexp(total, math.log(count) + q.logpdf(self._pool.x[rows]))
        return total
