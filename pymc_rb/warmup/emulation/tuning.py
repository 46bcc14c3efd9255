"""Tuning the replicas' moves on an emulated density, and measuring how well they mix. No calls."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_rb.moves.replicas import Metrics, Replicas
from pymc_rb.warmup.modes import Mode

ACCEPTANCE = 0.85  # that the step lengths are steered to
PRIOR_DRAWS = 20  # a metric so far counts as this many draws when it is refitted
STEERED = 6  # transitions, to adjust the step lengths to a new metric
MEASURED = 60  # transitions, which also give the bank of draws
# Replicas count as mixed at twice the lag where every autocorrelation is below this.
FORGOTTEN, QUICK_LAG, MOST_LAG = 0.25, 5, 12
# Until that lag is quick, each trial has longer paths, or shorter steps if many paths diverge.
MOST_TRIALS, LONGER, MOST_STRETCH, SHORTER = 5, 3.0, 9.0, 0.6
MOST_DIVERGENT = 0.01  # of the paths; with more, some part of the posterior is out of their reach


class Run(NamedTuple):
    """The replicas' points and more, with a first axis of transitions."""

    x: np.ndarray
    logp: np.ndarray
    gradient: np.ndarray
    mode: np.ndarray
    diverged: np.ndarray


class Mixed(NamedTuple):
    """The final metrics, a run under them, and the transitions between independent draws."""

    metrics: Metrics
    run: Run
    transitions: int


def metrics_of(modes: list[Mode]) -> Metrics:
    """Return the first ones, from Laplace's approximations."""
    count, size = len(modes), len(modes[0].x)
    roots = np.array([_triangular(mode.root) for mode in modes])
    centres, steps = np.array([mode.x for mode in modes]), np.full(count, 0.5 / size**0.25)
    return Metrics(np.full(count, -math.log(count)), centres, roots, steps)


def tuned(replicas: Replicas, metrics: Metrics, rng: np.random.Generator) -> Metrics:
    """Return better metrics, from a run that is long enough to show a covariance."""
    length = 12 + replicas.x.shape[1] // 5
    run, metrics = _run(replicas, metrics, length, rng, steers=True)
    metrics = refitted(metrics, Run._make(values[length // 4 :] for values in run))
    return _run(replicas, metrics, STEERED, rng, steers=True)[1]


def mixed(replicas: Replicas, metrics: Metrics, rng: np.random.Generator) -> Mixed | None:
    """Return None if the replicas hardly mix, even with shorter steps and longer paths."""
    best = None
    for _ in range(MOST_TRIALS):
        run = _run(replicas, metrics, MEASURED, rng, steers=False)[0]
        if run.diverged.mean() > MOST_DIVERGENT:
            metrics = metrics._replace(step=metrics.step * SHORTER)
            continue
        if (lag := _lag_to_forget(run)) <= MOST_LAG:
            best = Mixed(metrics, run, 2 * lag)
        if lag <= QUICK_LAG or metrics.stretch >= MOST_STRETCH:
            break
        metrics = metrics._replace(stretch=LONGER * metrics.stretch)
    return best


def _lag_to_forget(run: Run) -> int:
    """Return the least lag at which no coordinate's rank or spread is still much correlated."""
    series = np.concatenate([run.x, run.logp[..., None]], axis=-1)
    ranks = stats.rankdata(series.reshape(-1, series.shape[-1]), axis=0).reshape(series.shape)
    features = np.concatenate([ranks, np.abs(ranks - ranks.mean())], axis=-1)
    features = (features - features.mean(axis=(0, 1))) / (features.std(axis=(0, 1)) + 1e-300)
    for lag in range(1, MOST_LAG + 1):
        if np.mean(features[lag:] * features[:-lag], axis=(0, 1)).max() < FORGOTTEN:
            return lag
    return MOST_LAG + 1


def refitted(metrics: Metrics, run: Run) -> Metrics:
    """Return each mode's Gaussian fitted to its draws and their gradients.

    The covariance C solves C G C = X, for the covariances G of the gradients and X of the draws.
    That is exact for a Gaussian from any number of draws above its dimension.
    """
    centres, roots = metrics.centre.copy(), metrics.root.copy()
    counts = np.bincount(run.mode.ravel(), minlength=len(roots))
    for mode in np.flatnonzero(counts > PRIOR_DRAWS):
        own, root = run.mode == mode, roots[mode]
        centres[mode] = run.x[own].mean(axis=0)
        draws = np.linalg.solve(root, (run.x[own] - centres[mode]).T).T
        gradients = np.clip(run.gradient[own] @ root, -100, 100)
        of_draws, of_gradients = (_covariance(rows) for rows in (draws, gradients))
        half, inverse_half = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
        covariance = inverse_half @ _power(half @ of_draws @ half, 0.5) @ inverse_half
        # Rounded, so that the gradients' last bits do not change the metric.
        roots[mode] = _triangular(root @ np.round(_power(covariance, 0.5), 4))
    weights = counts + 0.02 * counts.sum()  # a light mode must keep the points near it
    return metrics._replace(log_weight=np.log(weights / weights.sum()), centre=centres, root=roots)


def _run(
    replicas: Replicas, metrics: Metrics, length: int, rng: np.random.Generator, steers: bool
) -> tuple[Run, Metrics]:
    rows, count = [], len(metrics.step)
    for _ in range(length):
        replicas.advance(metrics, rng)
        fields = (getattr(replicas, name).copy() for name in Run._fields)
        rows.append(list(fields))
        if steers:
            excess = np.bincount(replicas.path_mode, replicas.acceptance - ACCEPTANCE, count)
            change = np.round(excess / (np.bincount(replicas.path_mode, minlength=count) + 4), 3)
            metrics = metrics._replace(step=np.minimum(metrics.step * np.exp(1.5 * change), 2.0))
    return Run._make(map(np.array, zip(*rows, strict=True))), metrics


def _covariance(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=0)
    return (rows.T @ rows + PRIOR_DRAWS * np.eye(rows.shape[1])) / (len(rows) + PRIOR_DRAWS)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 1e-12) ** power) @ axes.T


def _triangular(root: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor, so that a jump between like modes matches like with like."""
    lower = np.linalg.qr(root.T, mode="r").T
    return lower * np.sign(np.diag(lower))
