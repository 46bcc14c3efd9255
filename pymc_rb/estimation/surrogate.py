"""g: a normalised density close to the posterior, fitted to the recorded proposals.

Rows are dealt into two folds, and each fold's g is fitted to the other's proposals, so that
g / q keeps its mean. Means under g come from scrambled Sobol points, in independent sets whose
spread goes into the error bars.
"""

import hashlib
import math
import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special, stats

from pymc_rb.approximation.map_fit import base_count
from pymc_rb.approximation.mixture_fit import FitFailed, first_map, fitting, split_if_better
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps
from pymc_rb.record import MoveKind, Record

MOST_COORDINATES = 128
POINTS_PER_PARAMETER, LEAST_POINTS = 16, 2500  # to fit to; more would add little but time
SETS = 4  # of Sobol points, per fold
MOST_SPLITS = 4

# Each call of `summary` or `expectation` would otherwise repeat the same fit.
_recent: dict[bytes, list[Maps] | None] = {}
_recent_lock = threading.Lock()


@dataclass(frozen=True)
class Surrogate:
    """Each fold's g, and over (chain, draw) the fold and g / q at the proposal."""

    maps: list[Maps]
    fold: np.ndarray
    ratio: np.ndarray

    @classmethod
    def fit(cls, record: Record, drawn: np.ndarray, cut: np.ndarray) -> "Surrogate | None":
        """Fit to the proposals `drawn`, of weights `cut`, if they can be trusted to cover g."""
        size = record.position.shape[-1]
        if size > MOST_COORDINATES or (record.move[drawn] != MoveKind.LEARNED).any():
            return None
        fold = np.broadcast_to(np.arange(drawn.shape[1]) % 2, drawn.shape)
        y, log_q = record.proposal[drawn], record.proposal_log_q[drawn]
        with np.errstate(divide="ignore"):
            maps = _remembered_fits(y, np.log(cut[drawn]) + log_q, log_q, fold[drawn])
        if maps is None:
            return None
        ratio = np.zeros(drawn.shape)
        for index, g in enumerate(maps):
            rows = drawn & (fold == index)
            ratio[rows] = np.exp(g.logpdf(record.proposal[rows]) - record.proposal_log_q[rows])
        return cls(maps, fold, ratio) if ratio.max() < 1e100 else None

    def quadrature(self, fold: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one of a fold's SETS of points under g, and their weights."""
        g, wanted = self.maps[fold], self.fold.size / SETS
        points, weights = [], []
        for part, mass in zip(g.parts(), np.exp(g.log_weight), strict=True):
            power = min(max(round(math.log2(wanted * mass)), 10), 14)
            points.append(part.push(_sobol_normal(g.centre.shape[1], power, fold * SETS + index)))
            weights.append(np.full(2**power, mass / 2**power))
        return np.concatenate(points), np.concatenate(weights)


@lru_cache(2 * SETS)
def _sobol_normal(size: int, power: int, seed: int) -> np.ndarray:
    """Return pairs of opposite points, which get every odd function exactly."""
    half = special.ndtri(stats.qmc.Sobol(size, seed=seed).random_base2(power - 1) + 2.0**-31)
    return np.concatenate([half, -half])


def _remembered_fits(
    y: np.ndarray, logp: np.ndarray, log_q: np.ndarray, fold: np.ndarray
) -> list[Maps] | None:
    key = hashlib.sha1(b"".join(array.tobytes() for array in (y, logp, log_q, fold))).digest()
    with _recent_lock:
        if key not in _recent:
            if len(_recent) >= 16:
                del _recent[next(iter(_recent))]
            try:
                with fitting():
                    _recent[key] = [
                        _fit(y[fold != i], logp[fold != i], log_q[fold != i]) for i in (0, 1)
                    ]
            except FitFailed:
                _recent[key] = None
        return _recent[key]


def _fit(y: np.ndarray, logp: np.ndarray, log_q: np.ndarray) -> Maps:
    parameters = base_count(y.shape[1])
    if np.isfinite(logp).sum() < 4 * parameters + 20:
        raise FitFailed
    # Thin by relevance: heavy points are all kept, and the others stand for those left out.
    weight = np.exp(logp - log_q)
    relevance = weight / weight.mean() + 0.5
    wanted = max(POINTS_PER_PARAMETER * parameters, LEAST_POINTS)
    chance = np.minimum(relevance * wanted / relevance.sum(), 1.0)
    rows = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
    points = Points.weighted(y[rows], logp[rows], (log_q + np.log(chance))[rows], 3.0 * parameters)
    maps = first_map(points, 4)
    for _ in range(MOST_SPLITS):
        maps, before = split_if_better(maps, points), maps
        if maps is before:
            break
    return maps
