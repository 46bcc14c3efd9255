"""Tuning the replicas' moves on their own draws, and measuring how well they mix."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.sparse.csgraph import connected_components
from scipy.special import log_softmax, softmax

from pymc_rb.approximation.cover import fitted_root, split_groups, triangular
from pymc_rb.moves.replicas import Metrics, Mixture, Replicas

ACCEPTANCE = 0.75  # that the steps are steered to
FRESH_STEP, LONGEST_STEP = (
    0.3,
    1.5,
)  # in sds; the first is the least for a new Gaussian, in one dimension
LEAST_WEIGHT = 0.01  # added to each Gaussian's, as a light one must keep the points near it
OVERLAP = 0.005  # two Gaussians are of one mode if they share so much of the lighter one's draws
FORGOTTEN = 0.25  # replicas count as mixed at twice the lag where every autocorrelation is below it


class Run(NamedTuple):
    """The replicas' points and more, with a first axis of transitions."""

    x: np.ndarray
    logp: np.ndarray
    gradient: np.ndarray
    which: np.ndarray


def run(
    replicas: Replicas,
    length: int,
    rng: np.random.Generator,
    steers: bool = False,
    between_modes: bool = True,
) -> Run:
    """Make some transitions. If it `steers`, each is followed by a change of the steps' lengths."""
    rows = []
    for _ in range(length):
        replicas.advance(rng, between_modes)
        rows.append([getattr(replicas, name).copy() for name in Run._fields])
        if steers:
            metrics, which = replicas.metrics, replicas.started_in
            excess = np.exp(np.minimum(replicas.gain, 0)) - ACCEPTANCE
            total, count = (np.bincount(which, own, len(metrics.step)) for own in (excess, None))
            change = np.exp(1.5 * np.round(total / (count + 4), 3))
            replicas.metrics = metrics._replace(
                step=np.minimum(metrics.step * change, LONGEST_STEP)
            )
    return Run._make(map(np.array, zip(*rows, strict=True)))


def with_gaussians(metrics: Metrics | None, centres: np.ndarray, roots: np.ndarray) -> Metrics:
    """Return metrics with some Gaussians added, each as a mode of its own."""
    count, size = centres.shape
    steps, roots = np.full(count, 0.7 / size**0.25), np.array(list(map(triangular, roots)))
    new = Metrics(np.full(count, -np.log(count)), centres, roots, steps)
    if metrics is None:
        return new
    log_weight, centre, root, step = map(np.concatenate, zip(metrics[:4], new[:4], strict=True))
    modes = np.append(metrics.mode, metrics.mode.max() + 1 + np.arange(count))
    return Metrics(
        log_softmax(log_weight), centre, root, step, metrics.stretch, metrics.crossing, modes
    )


def refitted(metrics: Metrics, draws: Run, rng: np.random.Generator) -> Metrics:
    """Return Gaussians that cover the draws anew, starting from one for each mode that has any."""
    x, gradient = (own.reshape(-1, own.shape[-1]) for own in (draws.x, draws.gradient))
    old = draws.which.ravel()
    modes = metrics.mode[old]
    groups = [np.flatnonzero(modes == mode) for mode in np.unique(modes)]
    groups = split_groups(x, groups)
    new = _fitted_to(groups, x, None, metrics, old)
    for _ in range(3 if len(groups) > 1 else 0):  # stochastic EM
        logs = Mixture(new).log_densities(x)
        which = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        groups = [np.flatnonzero(which == index) for index in np.unique(which)]
        new = _fitted_to(groups, x, None, new, which)
    which = np.zeros(len(x), int)
    for index, rows in enumerate(groups):
        which[rows] = index
    gradient = gradient + Mixture(new).chance(x, which)[1]
    # The roots that moments alone gave are noisy in many dimensions, so they are no prior guess.
    is_whole = len(groups) == len(np.unique(modes))
    new = _fitted_to(groups, x, gradient, *((metrics, old) if is_whole else (new, which)))
    chances = softmax(Mixture(new).log_densities(x), axis=1)
    totals = chances.sum(axis=0)
    overlaps = chances.T @ chances > OVERLAP * np.minimum.outer(totals, totals)
    return new._replace(joined=connected_components(overlaps, directed=False)[1])


def _fitted_to(
    groups: list[np.ndarray],
    x: np.ndarray,
    gradient: np.ndarray | None,
    metrics: Metrics,
    which: np.ndarray,
) -> Metrics:
    """Each group starts from the Gaussian that held most of it, and stays so if it is tiny."""
    parents = [np.bincount(which[rows]).argmax() for rows in groups]
    centres, roots = metrics.centre[parents], metrics.root[parents]
    for index, rows in enumerate(groups):
        if len(rows) > 2 * x.shape[1] + 4:
            centres[index] = x[rows].mean(axis=0)
            roots[index] = fitted_root(
                roots[index], x[rows], None if gradient is None else gradient[rows]
            )
    log_weight = log_softmax(np.log([len(rows) / len(x) + LEAST_WEIGHT for rows in groups]))
    steps = np.maximum(metrics.step[parents], FRESH_STEP / x.shape[1] ** 0.25)
    return metrics._replace(
        log_weight=log_weight, centre=centres, root=roots, step=steps, joined=None
    )


def lag_to_forget(u: np.ndarray) -> int | None:
    """Return the least lag at which no series is still much correlated, if the run shows one.

    The series are standardised, and their axes are transitions, replicas and series.
    """
    for lag in range(1, len(u) // 2 + 1):
        if np.mean(u[lag:] * u[:-lag], axis=(0, 1)).max(initial=0.0) < FORGOTTEN:
            return lag
    return None


def monitored(draws: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return series of each coordinate's normal scores and their size, and one of the Gaussians."""
    series = np.concatenate([draws.x, draws.logp[..., None]], axis=-1)
    ranks = stats.rankdata(series.reshape(-1, series.shape[-1]), axis=0).reshape(series.shape)
    series = special.ndtri(ranks / (draws.logp.size + 1))
    series = np.concatenate([series, np.abs(series)], axis=-1)
    series = (series - series.mean(axis=(0, 1))) / (series.std(axis=(0, 1)) + 1e-300)
    return series, _slowest_division(draws.which)


def _slowest_division(which: np.ndarray) -> np.ndarray:
    """Return the function of a replica's Gaussian that changes least in a transition.

    It tells apart the modes or branches between which replicas seldom move, unless those are light.
    """
    is_in = 1.0 * (which[..., None] == np.unique(which))
    shares = is_in.mean(axis=(0, 1))
    u = (is_in - shares) / np.sqrt(shares + LEAST_WEIGHT / 2)
    lagged = np.tensordot(u[1:], u[:-1], ([0, 1], [0, 1]))
    return u @ np.linalg.eigh(lagged + lagged.T)[1][:, -1:]
