"""A mode as a Gaussian approximation, and telling modes apart."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_rb.approximation.gaussian import best_gaussian
from pymc_rb.approximation.points import Points
from pymc_rb.warmup.pool import Asks, Pool
from pymc_rb.warmup.space import Prior, Space

WAYPOINTS = np.array([0.25, 0.5, 0.75])  # a valley need not lie halfway
VALLEY = 2.0  # a dip in the log density that a walk crosses freely
# Particles are cut apart at a gap that is GAP times the span of the NEIGHBOURS on either side.
LEAST_CLUSTER, NEIGHBOURS, GAP = 5, 10, 2.5


@dataclass(eq=False)
class Mode:
    """A high point and its log density, with steps of one sd as the columns of `root`.

    It is `regular` if the density falls around it about as a Gaussian's does.
    """

    x: np.ndarray
    logp: float
    root: np.ndarray
    regular: bool = True
    ridge: "Mode | None" = None  # an earlier optimum of the same mode, as along a curved ridge
    particles: np.ndarray | None = None  # their rows of the pool, if it is a cluster of those

    @cached_property
    def whiten(self) -> np.ndarray:
        """The inverse of `root`."""
        return np.linalg.inv(self.root)

    @cached_property
    def log_mass(self) -> float:
        """Laplace's approximation to its mass, up to a constant."""
        return self.logp + float(np.linalg.slogdet(self.root)[1])

    def narrowness(self, scale: np.ndarray) -> np.ndarray:
        """Return how many of its sds go into `scale`, for each coordinate."""
        return scale / np.linalg.norm(self.root, axis=1)

    def squared_distance(self, points: np.ndarray) -> np.ndarray:
        """Return Mahalanobis's, for each row."""
        return np.square((points - self.x) @ self.whiten.T).sum(axis=-1)

    def is_near(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is where all but a trace of its Gaussian's mass lies."""
        return self.squared_distance(points) < self._reach

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return its normalised Gaussian's, up to a constant."""
        return self.logp - self.log_mass - self.squared_distance(points) / 2

    def explains(self, points: np.ndarray, logp: np.ndarray | float) -> np.ndarray:
        """Return whether each point is near it, and no higher than is likely there."""
        distance = self.squared_distance(points)
        return (distance < self._reach) & (logp < self.logp + 1 - distance / 4)

    @property
    def _reach(self) -> float:
        return 3 * len(self.x) + 16


def important(modes: list[Mode]) -> list[Mode]:
    """Return the modes whose mass may matter, the heaviest first."""
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)
    # Five digits of mass, and the error of Laplace's approximation, which grows with the dimension.
    return [m for m in ranked if m.log_mass > ranked[0].log_mass - 9 - np.sqrt(len(m.x))]


def labels_of(modes: list[Mode]) -> np.ndarray:
    """Number the modes, with one number for all the optima along a curved ridge."""
    numbers: dict[int, int] = {}
    return np.array([numbers.setdefault(id(m.ridge or m), len(numbers)) for m in modes], np.int64)


def joined(first: Mode, second: Mode) -> Asks[bool]:
    """Return whether no valley lies between two modes: Ursem's (1999) hill-valley test."""
    logp = yield first.x + WAYPOINTS[:, None] * (second.x - first.x)
    return bool(logp.min() > min(first.logp, second.logp) - VALLEY)


def rises_to(x: np.ndarray, logp: float, mode: Mode) -> Asks[bool]:
    """Return whether the density rises all the way from x to a mode."""
    along = yield x + np.append(WAYPOINTS[0] / 3, WAYPOINTS)[:, None] * (mode.x - x)
    return bool((np.diff([logp, *along, mode.logp + 0.5]) > 0).all())


def clusters_of(particles: np.ndarray, prior: Prior) -> list[np.ndarray]:
    """Return the rows of each group of particles that a category or an empty slab sets apart."""
    distinct, which = np.unique(particles, axis=0, return_inverse=True)
    points = spread_over_cells(distinct, prior.whole)
    found, waiting = [], [np.arange(len(points))]
    while waiting:
        rows = waiting.pop()
        side = _by_category(points[rows], prior.unordered & prior.dequantised)
        side = _across_widest_gap(points[rows]) if side is None else side
        if side is None:
            found.append(np.flatnonzero(np.isin(which.ravel(), rows)))
        else:
            waiting += [rows[side], rows[~side]]
    return found


def mode_of(pool: Pool, rows: np.ndarray, space: Space) -> Mode:
    """Return a Gaussian for a cluster of particles."""
    x, logp = pool.x[rows], pool.logp[rows]
    mean, root = x[0], np.diag(np.maximum(space.step, 0.3 * space.prior.whole))
    if (np.ptp(x := spread_over_cells(x, space.prior.whole), axis=0) > 0).all():
        with suppress(np.linalg.LinAlgError):
            mean, root = best_gaussian(Points.weighted(x, logp, logp, 0))
    return Mode(mean, float(logp.mean()) + space.size / 2, root, False, particles=rows)


def spread_over_cells(points: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Give the `whole` coordinates uniform fractions, as neighbouring integers are no gap."""
    return np.where(whole, np.floor(points) + np.random.default_rng(0).random(points.shape), points)


def _by_category(points: np.ndarray, unordered: np.ndarray) -> np.ndarray | None:
    """Split off the value of a category that parts the points most evenly, if both are many."""
    sides = [labels == v for labels in np.floor(points[:, unordered]).T for v in np.unique(labels)]
    smaller = [min(side.sum(), (~side).sum()) for side in sides]
    enough = max(smaller, default=0) >= LEAST_CLUSTER + 3 * points.shape[1]
    return sides[np.argmax(smaller)] if enough else None


def _across_widest_gap(points: np.ndarray) -> np.ndarray | None:
    """Cut along a coordinate or a principal axis, where a gap dwarfs the spacing on both sides."""
    count = len(points)
    if count < 2 * LEAST_CLUSTER:
        return None
    standard = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    axes = np.linalg.eigh(standard.T @ standard)[1][:, -3:]
    best, side = GAP, None
    after = np.arange(LEAST_CLUSTER, count - LEAST_CLUSTER + 1)
    for column in np.hstack([standard, standard @ axes]).T:
        values = np.sort(column)
        left = values[after - 1] - values[np.maximum(after - NEIGHBOURS, 0)]
        right = values[np.minimum(after + NEIGHBOURS, count) - 1] - values[after]
        # Copies of a particle share most coordinates, so a small spacing can be an accident.
        spacing = np.maximum(np.maximum(left, right), 0.15 * _smaller_sd(values, after))
        ratios = (values[after] - values[after - 1]) / (spacing + 1e-9)
        if ratios.max() > best:
            best, side = ratios.max(), column < values[after[ratios.argmax()]]
    return side


def _smaller_sd(values: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return, for each cut of sorted values, the smaller side's sd, but at least 0.05."""
    variances = []
    for ordered, counts in ((values, after), (values[::-1], len(values) - after)):
        means, squares = (np.cumsum(ordered**power)[counts - 1] / counts for power in (1, 2))
        variances.append(squares - means**2)
    return np.sqrt(np.maximum(np.minimum(*variances), 0.05**2))
