"""ESS and R-hat of Vehtari et al. (2021), as ArviZ defines them, for many series at once.

Arrays end in the axes (chain, draw).
"""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from pymc_rb.estimation.weighted import run_starts

MIN_DRAWS = 4  # per chain, as in ArviZ
DIAGNOSED_DRAWS = 20_000  # a longer run is thinned to so many for R-hat, to save time
LONG_SERIES = 50_000

Statistic = Callable[[np.ndarray], np.ndarray]


class Mixing(NamedTuple):
    """Each series' split R-hat and bulk ESS, before any weighting."""

    r_hat: np.ndarray
    ess: np.ndarray


def _few_at_a_time(statistic: Statistic) -> Statistic:
    """Take long series one by one, which keeps the temporaries in cache."""

    @wraps(statistic)
    def apply(series: np.ndarray) -> np.ndarray:
        if series.ndim == 3 and len(series) and series[0].size > LONG_SERIES:
            return np.array([statistic(one) for one in series])
        return statistic(series)

    return apply


def split(series: np.ndarray) -> np.ndarray:
    """Return each chain's halves as chains."""
    half = series.shape[-1] // 2
    return np.concatenate([series[..., :half], series[..., series.shape[-1] - half :]], axis=-2)


def rank_normalize(series: np.ndarray) -> np.ndarray:
    """Replace values by the normal scores of their pooled ranks."""
    size = series.shape[-2] * series.shape[-1]
    scores = np.empty(series.shape)
    for values, out in zip(series.reshape(-1, size), scores.reshape(-1, size), strict=True):
        starts = run_starts(values)
        lengths = np.diff(starts, append=size)
        _, level = np.unique(values[starts], return_inverse=True)
        ties = np.bincount(level, lengths)
        ranks = np.cumsum(ties) - (ties - 1) / 2
        out[:] = np.repeat(special.ndtri((ranks - 3 / 8) / (size + 1 / 4))[level], lengths)
    return scores


def ess(series: np.ndarray) -> np.ndarray:
    """Return the effective sample size of the mean, by Geyer's initial monotone sequence."""
    if series.shape[-1] < MIN_DRAWS:
        return np.full(series.shape[:-2], np.nan)
    halves = split(series)
    chains, draws = halves.shape[-2:]
    means = halves.mean(axis=-1, keepdims=True)
    length = fft.next_fast_len(2 * draws, real=True)
    power = np.zeros((*series.shape[:-2], length // 2 + 1))
    group = max(1, 2**20 // (power.size or 1))  # bounds the transforms' memory
    for start in range(0, chains, group):
        rows = np.s_[..., start : start + group, :]
        spectrum = fft.rfft(halves[rows] - means[rows], length)
        power += (spectrum.real**2 + spectrum.imag**2).sum(axis=-2)
    last_pair = max((draws - 3) // 2, 0)
    autocovariance = fft.irfft(power, length)[..., : 2 * last_pair + 2] / (chains * draws)
    within = autocovariance[..., :1] * draws / (draws - 1)
    total = autocovariance[..., :1] + means.var(axis=-2, ddof=1)
    constant = np.ptp(halves, axis=(-2, -1)) == 0
    rho = 1 - (within - autocovariance) / np.where(total > 0, total, 1.0)
    rho[..., 0] = 1.0

    pairs = rho[..., ::2] + rho[..., 1::2]
    ends = pairs <= 0
    ends[..., -1] = True
    end = ends.argmax(axis=-1)[..., None]
    kept = np.where(np.arange(last_pair + 1) < end, np.minimum.accumulate(pairs, axis=-1), 0.0)
    even, pair = np.take_along_axis(rho, 2 * end, -1), np.take_along_axis(pairs, end, -1)
    time = 2 * kept.sum(axis=-1) - 1 + np.where((even > 0) | (pair >= 0), even, 0.0)[..., 0]
    size = chains * draws
    result = np.where(constant, size, size / np.maximum(time, 1 / np.log10(size)))
    return np.where(np.isfinite(total[..., 0]), result, np.nan)


@_few_at_a_time
def standard_error(series: np.ndarray) -> np.ndarray:
    """Return the Monte Carlo standard error of the mean."""
    if series.shape[-1] < MIN_DRAWS:
        return np.full(series.shape[:-2], np.nan)
    return np.sqrt(series.var(axis=(-2, -1), ddof=1) / ess(series))


@_few_at_a_time
def r_hat(series: np.ndarray) -> np.ndarray:
    """Return the larger of the rank-normalized split R-hats of the values and of their spread."""
    if series.shape[-1] < MIN_DRAWS:
        return np.full(series.shape[:-2], np.nan)
    halves = split(series)
    folded = np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True))
    return np.fmax(_ratio(rank_normalize(halves)), _ratio(rank_normalize(folded)))


def diagnosed_draws(chains: int, draws: int) -> slice:
    """Return the draws that diagnostics use. Thinning long chains can only lower the ESS."""
    return slice(None, None, max(1, draws // max(DIAGNOSED_DRAWS // chains, 500)))


def mixing(series: np.ndarray) -> Mixing:
    """Diagnose the chains."""
    thinned = series[..., diagnosed_draws(*series.shape[-2:])]
    return Mixing(r_hat(thinned), ess(rank_normalize(thinned)))


def _ratio(scores: np.ndarray) -> np.ndarray:
    draws = scores.shape[-1]
    within = (scores - scores[..., :1]).var(axis=-1, ddof=1).mean(axis=-1)
    between = (scores - scores[..., :1, :1]).mean(axis=-1).var(axis=-1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(between / within + (draws - 1) / draws)
