"""Taking the modes from an earlier result's draws, if they still suit the density."""

from typing import NamedTuple

import numpy as np

from pymc_rb.approximation.gaussian import coefficient_count
from pymc_rb.approximation.map_terms import base_count
from pymc_rb.stored.report import Stage
from pymc_rb.warmup.findings import Findings
from pymc_rb.warmup.modes import important
from pymc_rb.warmup.pool import Asks, Pool
from pymc_rb.warmup.search.clusters import clusters_of, mode_of
from pymc_rb.warmup.space import Space

POINTS_PER_PARAMETER, LEAST_POINTS = 2.2, 60  # of each mode, to be evaluated again
MOST_MISFIT = 0.2  # in log density; a fitted proposal is seldom closer than that
MOST_SHIFT, MOST_NARROWING = 3.0, 3.0  # in earlier sds; learning follows less than that


class Earlier(NamedTuple):
    """An earlier result's draws, and their log densities then or NaN."""

    x: np.ndarray
    logp: np.ndarray


def revisit(
    pool: Pool,
    space: Space,
    findings: Findings,
    rng: np.random.Generator,
    earlier: Earlier,
) -> Asks[bool]:
    """Put the earlier modes in `findings`. Return whether they still fit the density."""
    if len(earlier.x) < LEAST_POINTS:
        return False
    pool.stage, groups, predicted = Stage.SCREENING, [], []
    count = int(max(POINTS_PER_PARAMETER * base_count(space.size), LEAST_POINTS))
    for cluster in clusters_of(earlier.x, space.prior):
        distinct = rng.permutation(cluster[np.unique(earlier.x[cluster], True, axis=0)[1]])
        first = pool.count
        logp = yield earlier.x[distinct[:count]]
        predicted.append(_predicted(earlier.x[distinct], earlier.logp[distinct], logp))
        groups.append((first + np.flatnonzero(logp > -np.inf), len(logp)))
    if any(len(rows) < tried / 2 for rows, tried in groups):
        return False
    modes = important([mode_of(pool, rows, space) for rows, _ in groups])
    findings.modes, particles = modes, [np.asarray(mode.particles) for mode in modes]
    if any(_has_moved(pool.x[rows], pool.logp[rows]) for rows in particles):
        return False
    findings.predicted = np.concatenate(predicted)
    return True


def _predicted(x: np.ndarray, then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Return the later rows of x, each followed by its log density, if the first few tell those.

    They do if the change is nearly quadratic, as it is for another prior or a little more data.
    """
    seen, size = len(now), x.shape[1]
    u = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    i, j = np.tril_indices(size) if 2 * coefficient_count(size) < seen else np.diag_indices(size)
    design, change = np.column_stack([np.ones(len(x)), u, u[:, i] * u[:, j]]), now - then[:seen]
    spare = seen - design.shape[1]
    if spare > design.shape[1] and np.isfinite(now).all() and np.isfinite(then).all():
        fitted = design @ np.linalg.lstsq(design[:seen], change)[0]
        if np.square(fitted[:seen] - change).sum() < spare * MOST_MISFIT**2:
            return np.column_stack([x, then + fitted])[seen:]
    return np.zeros((0, size + 1))


def _has_moved(x: np.ndarray, logp: np.ndarray) -> bool:
    """Over whitened draws u of a Gaussian, the log density is -|u|^2 / 2, with no linear part."""
    x = x[:, np.ptp(x, axis=0) > 0]
    count, size = x.shape
    if count < 2 * size + 4 or not size:
        return bool(size)  # too few to tell
    u = np.linalg.qr((x - x.mean(axis=0)) / x.std(axis=0))[0] * np.sqrt(count)
    design = np.column_stack([np.ones(count), -np.square(u).sum(axis=1) / 2, u])
    _, curvature, *slope = coefficients = np.linalg.lstsq(design, logp)[0]
    noise = size * np.var(logp - design @ coefficients) / count
    return bool(np.square(slope).sum() - 2 * noise > MOST_SHIFT**2 or curvature > MOST_NARROWING**2)
