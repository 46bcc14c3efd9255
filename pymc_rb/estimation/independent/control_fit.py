"""Fitting the control density g for each of two folds, to the other fold's proposals."""

import hashlib
import threading
from itertools import compress

import numpy as np
from scipy.special import log_softmax

from pymc_rb.approximation.map_fit import Effort
from pymc_rb.approximation.map_terms import base_count
from pymc_rb.approximation.mixture_fit import FitFailed, first_map, fitting, split_if_better
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps

POINTS_PER_PARAMETER = 16  # to fit to; more would add little but time
LEAST_NUMBERS = 15_000  # points times coordinates: more points hold a far tail, where that is cheap
MOST_SPLITS = 4
EFFORT = Effort(passes=6, enough=2e-5, caution=1.5)  # at that loss, other errors take over
# A map is diffuse if it shares less than CLOSE_FIT of its mass with the posterior, and a variance
# is SPREAD_OVER_MODES times that within the modes: two equal ones are then about 6 sds apart.
CLOSE_FIT, SPREAD_OVER_MODES = 0.9, 9.0
MOST_JUDGED = 20_000  # points

# Each call of `summary` or `expectation` would otherwise repeat the same fit.
_recent: dict[bytes, list[Maps] | None] = {}
_recent_lock = threading.Lock()


def fits_for_folds(
    y: np.ndarray, logp: np.ndarray, log_q: np.ndarray, fold: np.ndarray, mode: np.ndarray
) -> list[Maps] | None:
    """Return each fold's g, or None if a fit fails.

    The points have the log density `log_q`. `mode` labels the part of q that drew each, or is -1.
    """
    arrays = y, logp, log_q, fold, mode
    key = hashlib.sha1(b"".join(array.tobytes() for array in arrays)).digest()
    with _recent_lock:
        if key not in _recent:
            if len(_recent) >= 16:
                del _recent[next(iter(_recent))]
            try:
                with fitting():
                    _recent[key] = _fits(*arrays)
            except FitFailed:
                _recent[key] = None
        return _recent[key]


def _fits(
    y: np.ndarray, logp: np.ndarray, log_q: np.ndarray, fold: np.ndarray, mode: np.ndarray
) -> list[Maps]:
    others = fold != 0, fold != 1
    fits = [fit_density(points_for_fit(y[rows], logp[rows], log_q[rows])) for rows in others]
    rows = np.flatnonzero((mode >= 0) & np.isfinite(logp))
    rows = rows[:: len(rows) // MOST_JUDGED + 1]
    points = Points.weighted(y[rows], logp[rows], log_q[rows], len(rows) / 5)
    return without_diffuse_maps(fits, points, np.unique(mode[rows], return_inverse=True)[1])


def points_for_fit(y: np.ndarray, logp: np.ndarray, log_q: np.ndarray) -> Points:
    """Weigh and thin points that were drawn with the log density `log_q`."""
    parameters = base_count(size := y.shape[1])
    if np.isfinite(logp).sum() < 4 * parameters + 20:
        raise FitFailed
    points = Points.weighted(y, logp, log_q, max(5.0 * parameters, len(y) / 5))
    return points.thinned(log_q, max(POINTS_PER_PARAMETER * parameters, _effort(size).least_points))


def fit_density(points: Points) -> Maps:
    """Fit one map, and split it while that pays."""
    effort = _effort(points.x.shape[1])
    maps = first_map(points, effort)
    for _ in range(MOST_SPLITS):
        maps, before = split_if_better(maps, points, effort), maps
        if maps is before:
            break
    return maps


def without_diffuse_maps(fits: list[Maps], points: Points, mode: np.ndarray) -> list[Maps]:
    """Leave out each map that is spread over several modes, given each point's `mode`.

    Such a map puts mass in the valleys, where no proposal goes. That mass would be counted there
    under g, and again at the modes, where r exceeds g / q. Both folds give up those modes, as a
    difference between them widens the error bars.
    """
    shares = [np.exp(g.log_shares(points.x)) for g in fits]
    diffuse = [
        np.array([_is_diffuse(*part, points, mode) for part in zip(g.parts(), share, strict=True)])
        for g, share in zip(fits, shares, strict=True)
    ]
    if not any(map(np.any, diffuse)):
        return fits
    given_up = np.maximum(*(own @ share for own, share in zip(diffuse, shares, strict=True)))
    found = []
    for g, share, own in zip(fits, shares, diffuse, strict=True):
        masses = share * np.exp(points.log_weight)
        if not (kept := ~own & (masses @ given_up < masses.sum(axis=1) / 2)).any():
            raise FitFailed
        found.append(Maps.mixed(list(compress(g.parts(), kept)), np.exp(g.log_weight[kept])))
    return found


def _is_diffuse(one: Maps, share: np.ndarray, points: Points, mode: np.ndarray) -> bool:
    under_p = log_softmax(points.log_weight + np.log(share))
    under_g = log_softmax(points.log_measure + one.logpdf(points.x))
    common = np.exp(np.minimum(under_p, under_g))
    if not 0 < common.sum() < CLOSE_FIT:
        return False
    sums = np.array([np.bincount(mode, common * column) for column in points.x.T]).T
    means = sums / (np.bincount(mode, common)[:, None] + 1e-300)
    within = common @ (points.x - means[mode]) ** 2
    total = common @ (points.x - common @ points.x / common.sum()) ** 2
    return bool((total > SPREAD_OVER_MODES * within).any())


def _effort(size: int) -> Effort:
    return EFFORT._replace(least_points=max(EFFORT.least_points, LEAST_NUMBERS // size))
