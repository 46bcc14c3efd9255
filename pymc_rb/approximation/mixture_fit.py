"""Fitting a mixture of triangular maps: where each starts, and when one more is worth having."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.special import log_softmax

from pymc_rb.approximation.gaussian import best_gaussian
from pymc_rb.approximation.map_fit import Effort, fit_map
from pymc_rb.approximation.map_terms import (
    base_count,
    gaussian_map,
    is_unwhitened,
    leading_count,
    unwhitened,
    with_terms_of,
)
from pymc_rb.approximation.points import Points
from pymc_rb.approximation.triangular import Maps
from pymc_rb.numerics.blas import one_thread
from pymc_rb.numerics.importance_weights import kish

SPLIT_ABOVE = 0.02  # a loss below this leaves a second map too little to gain
MISSED = 1.5  # in the log of the posterior over the mixture
ABANDONED = 10.0  # a fall of the log density at a map's points, that no defensive tail makes up
LEAST_MASS = 1e-6  # a lighter map is dropped


class FitFailed(ArithmeticError):
    """The points do not span the space, or are too extreme to compute with."""


@contextmanager
def fitting() -> Iterator[None]:
    """Compute on one thread, and turn breakdowns into `FitFailed`."""
    try:
        with one_thread(), np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ValueError) as error:
        raise FitFailed from error


def first_map(points: Points, effort: Effort, refine: bool = True) -> Maps:
    """Fit one map from scratch. Unless asked to `refine` it, that is a Gaussian."""
    gaussian = gaussian_map(*best_gaussian(points))
    return fit_map(gaussian, points, effort) if refine else gaussian


def on_best_axes(points: Points, effort: Effort, choices: list[np.ndarray]) -> Maps:
    """Fit one map from scratch, on the axes that do best on a third of the points, held out."""
    held = np.arange(len(points.x)) % 3 == 0
    fitted, judging = (points.share(np.where(rows, 0.0, -np.inf)) for rows in (~held, held))
    mean, root = best_gaussian(fitted)
    starts = [gaussian_map(mean, root, axes) for axes in choices]
    if leading_count(len(mean)) == len(mean):
        own = [np.count_nonzero(axes) == len(axes) for axes in choices]
        starts += map(unwhitened, list(itertools.compress(starts, own)))
    rivals = [fit_map(start, fitted, effort) for start in starts]
    best = min(rivals, key=lambda one: judging.loss(one.logpdf(judging.x)))
    return fit_map(best, points, effort._replace(passes=1))


def refit(maps: Maps, points: Points, effort: Effort) -> Maps:
    """Refit each map to its share of the points, as a step of EM would."""
    parts = maps._replace(defensive=0.0).parts()
    if len(parts) == 1:
        return _refit_one(parts[0], points, effort)
    logs = maps.log_shares(points.x)
    masses, fitted = np.exp(logs + points.log_weight).sum(axis=1), []
    for part, log_share, mass in zip(parts, logs, masses, strict=True):
        if mass > LEAST_MASS:
            fitted.append(_refit_one(part, points.share(log_share), effort))
    if not fitted:
        raise FitFailed
    return Maps.mixed(fitted, masses[masses > LEAST_MASS])


def merge_if_as_good(maps: Maps, points: Points, effort: Effort) -> Maps:
    """Return one map if it does about as well: optima on a curved ridge only seem apart."""
    if len(maps.log_weight) == 1:
        return maps
    heaviest = maps.parts()[maps.log_weight.argmax()]
    one = fit_map(_gaussian_like(heaviest, *best_gaussian(points)), points, effort)
    # Beside a poor fit's loss, a light mode could be lost unnoticed. So each map has its own say.
    shares = np.exp(maps.log_shares(points.x) + points.log_weight)
    fall = np.clip(np.nan_to_num(maps.logpdf(points.x) - one.logpdf(points.x)), -30, 30)
    loses_a_mode = (shares @ fall > ABANDONED * (shares.sum(axis=1) + LEAST_MASS)).any()
    return one if is_worth_taking(one, maps, points) and not loses_a_mode else maps


def is_worth_taking(new: Maps, old: Maps, points: Points) -> bool:
    """Fewer maps need only do about as well, as they carry on better beyond the points."""
    after, before = (points.loss(maps.logpdf(points.x)) for maps in (new, old))
    fewer = len(new.log_weight) < len(old.log_weight)
    return after < (1.5 * before + 0.05 if fewer else 0.85 * before)


def split_if_better(maps: Maps, points: Points, effort: Effort) -> Maps:
    """Return the mixture with its worst map cut in two, if that pays; else `maps` itself."""
    loss, parts = points.loss(maps.logpdf(points.x)), maps.parts()
    count = len(maps.coefficients) + maps.shape.size
    if loss < SPLIT_ABOVE or points.effective < 6 * count:
        return maps
    shares = list(map(points.share, maps.log_shares(points.x)))
    masses = np.exp(maps.log_weight)
    losses = [own.loss(part.logpdf(own.x)) for own, part in zip(shares, parts, strict=True)]
    worst = int(np.argmax(masses * losses))
    own = shares[worst]
    side = _best_cut(own)
    if side is None:
        return maps
    halves = [own.share(np.where(rows, 0.0, -np.inf)).moments() for rows in (side, ~side)]
    parts[worst : worst + 1] = [
        _gaussian_like(parts[worst], mean, np.linalg.cholesky(c)) for mean, c in halves
    ]
    first = np.exp(own.log_weight[side]).sum()
    masses = np.concatenate(
        [masses[:worst], masses[worst] * np.array([first, 1 - first]), masses[worst + 1 :]]
    )
    grown = Maps.mixed(parts, masses)
    for _ in range(3):
        grown = refit(grown, points, effort._replace(passes=1))
    # Twice the parameters fit any points better, so ask for a clear gain.
    return grown if points.loss(grown.logpdf(points.x)) < 0.7 * loss else maps


def add_if_better(maps: Maps, points: Points, effort: Effort) -> Maps:
    """Return the mixture with one more map, where it misses most, if that pays.

    A map that is bent to reach a far arm loses its fit to the rest, and seldom gets there.
    """
    log_q = maps.logpdf(points.x)
    excess = points.log_weight - log_softmax(points.log_measure + log_q)
    missed = (
        points.share(np.where(excess > MISSED, 0.0, -np.inf)) if (excess > MISSED).any() else None
    )
    if missed is None or missed.effective < 2 * points.x.shape[1]:
        return maps
    mass, parts = np.exp(points.log_weight[excess > MISSED]).sum(), maps.parts()
    centre = missed.x[np.argmax(missed.log_weight + np.minimum(excess[excess > MISSED], 10))]
    nearest = parts[maps.log_shares(centre[None]).argmax()]
    gaps = np.square((missed.x - centre) @ nearest.whiten[0].T).sum(axis=1)
    near = missed.share(np.where(gaps <= np.quantile(gaps, 0.7), 0.0, -np.inf))
    parts.append(_gaussian_like(nearest, *best_gaussian(near)))
    grown = Maps.mixed(parts, np.append(np.exp(maps.log_weight), mass))
    for _ in range(2):
        grown = refit(grown, points, effort._replace(passes=1))
    return grown if points.loss(grown.logpdf(points.x)) < 0.8 * points.loss(log_q) else maps


def _gaussian_like(one: Maps, mean: np.ndarray, root: np.ndarray) -> Maps:
    gaussian = gaussian_map(mean, root, one.root[0])
    return unwhitened(gaussian) if is_unwhitened(one) else gaussian


def _refit_one(one: Maps, points: Points, effort: Effort) -> Maps:
    if points.effective < base_count(points.x.shape[1]) / 2:
        return one
    if _far(one, points):
        # The heavy tails are only as wide as the whitening, so a new one is worth some loss.
        fresh = fit_map(
            with_terms_of(one, _gaussian_like(one, *best_gaussian(points))), points, effort
        )
        new, old = (points.loss(each.logpdf(points.x)) for each in (fresh, one))
        if new < old + 0.02:
            return fresh
    return fit_map(one, points, effort)


def _far(one: Maps, points: Points) -> bool:
    """Return whether the map's whitening no longer suits the points."""
    mean, covariance = points.moments()
    offset, whiten = one.whiten[0] @ (mean - one.centre[0]), one.whiten[0]
    covariance = whiten @ covariance @ whiten.T
    variances = (
        np.sort(np.diag(covariance)) if is_unwhitened(one) else np.linalg.eigvalsh(covariance)
    )
    spread = (1 + np.sqrt(len(mean) / points.effective)) ** 2  # what noise alone would give
    return not (
        np.abs(offset).max() < 1 and 0.2 / spread < variances[0] <= variances[-1] < 2 * spread
    )


def _best_cut(points: Points) -> np.ndarray | None:
    """Return the cut across one coordinate after which two Gaussians fit best."""
    weight, size = np.exp(points.log_weight), points.x.shape[1]
    mean, covariance = points.moments()
    standard = np.clip((points.x - mean) / np.sqrt(np.diag(covariance)), -8, 8)
    best, least = None, np.inf
    for side in (column > cut for column in standard.T for cut in (-1, 0, 1)):
        cost = 0.0
        for rows in (side, ~side):
            if kish(points.log_weight[rows]) < base_count(size):
                cost = np.inf
                break
            mass, spread = weight[rows].sum(), np.cov(standard[rows].T, aweights=weight[rows])
            cost += mass * (0.5 * np.linalg.slogdet(np.atleast_2d(spread))[1] - np.log(mass))
        if cost < least:
            best, least = side, cost
    return best
