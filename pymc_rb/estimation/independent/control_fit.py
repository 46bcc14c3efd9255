"""Fitting the control density g for each of two folds, to the other fold's proposals."""

import hashlib
import threading
from itertools import compress

import numpy as np

from pymc_rb.approximation.importance_weights import normalised
from pymc_rb.approximation.map_fit import Effort
from pymc_rb.approximation.map_terms import base_count
from pymc_rb.approximation.mixture_fit import FitFailed, first_map, fitting, split_if_better
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps

POINTS_PER_PARAMETER = 16  # to fit to; more would add little but time
LEAST_NUMBERS = 15_000  # points times coordinates: more points hold a far tail, where that is cheap
MOST_SPLITS = 4
EFFORT = Effort(passes=6, enough=2e-5, caution=1.5)  # at that loss, other errors take over

# Each call of `summary` or `expectation` would otherwise repeat the same fit.
_recent: dict[bytes, list[Maps] | None] = {}
_recent_lock = threading.Lock()


def fits_for_folds(
    y: np.ndarray, logp: np.ndarray, log_q: np.ndarray, fold: np.ndarray
) -> list[Maps] | None:
    """Return each fold's g, or None if a fit fails. The points have the log density `log_q`."""
    key = hashlib.sha1(b"".join(array.tobytes() for array in (y, logp, log_q, fold))).digest()
    with _recent_lock:
        if key not in _recent:
            if len(_recent) >= 16:
                del _recent[next(iter(_recent))]
            try:
                with fitting():
                    others = fold != 0, fold != 1
                    points = [points_for_fit(y[rows], logp[rows], log_q[rows]) for rows in others]
                    _recent[key] = without_diffuse_maps(list(map(fit_density, points)), points)
            except FitFailed:
                _recent[key] = None
        return _recent[key]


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


def without_diffuse_maps(fits: list[Maps], fitted_to: list[Points]) -> list[Maps]:
    """Leave out each map that explains under half of the posterior at its own points.

    One map over several narrow modes puts their mass between them, where no proposal goes. That
    mass would be counted there under g, and again at the modes, where r exceeds g / q. Both folds
    give up such a region, as a difference between them widens the error bars.
    """
    diffuse = []
    for maps, points in zip(fits, fitted_to, strict=True):
        shares = np.exp(maps.log_shares(points.x))
        under_g = np.exp(normalised(points.log_measure + maps.logpdf(points.x)))
        diffuse.append(shares @ under_g < shares @ np.exp(points.log_weight) / 2)
    if not any(map(np.any, diffuse)):
        return fits
    found = []
    for maps, points, is_diffuse in zip(fits, fitted_to, diffuse, strict=True):
        given_up = np.max(
            [own @ np.exp(g.log_shares(points.x)) for g, own in zip(fits, diffuse, strict=True)], 0
        )
        masses = np.exp(maps.log_shares(points.x) + points.log_weight)
        if not (kept := ~is_diffuse & (masses @ given_up < masses.sum(axis=1) / 2)).any():
            raise FitFailed
        found.append(Maps.mixed(list(compress(maps.parts(), kept)), np.exp(maps.log_weight[kept])))
    return found


def _effort(size: int) -> Effort:
    return EFFORT._replace(least_points=max(EFFORT.least_points, LEAST_NUMBERS // size))
