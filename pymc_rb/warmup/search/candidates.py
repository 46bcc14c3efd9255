"""Choosing where restarts begin.

An optimum's *basin* is the part of the prior from which an ascent ends at it.

Most points lie on the slope of an optimum that is already known. One call tells: from such a point,
a short step towards that optimum goes up. The points where it goes down are *unexplained*. In
Gaussian basins the size of the rise is known too, and another size shows another basin. Once a
quadratic *surface* fits such a basin, a point that lies on it is explained without that call.
"""

from collections import defaultdict

import numpy as np
from scipy import special
from scipy.spatial import distance

from pymc_rb.approximation.gaussian import coefficient_count
from pymc_rb.warmup.modes import Mode, Start
from pymc_rb.warmup.pool import Asks
from pymc_rb.warmup.space import Space

SHORT_STEP = 0.12  # of the way
TRIED_OPTIMA = 3  # the nearest ones
MOST_COMPARED = 400  # the highest candidates; the time grows as its square
# Basins count as Gaussian if, of so many steps, that share rise within this share of the expected.
# Without that test, narrow modes on the slope of a wide one are missed.
LEAST_COMPARED, LEAST_GAUSSIAN, MOST_DEVIATION = 30, 0.7, 0.08
ON_SURFACE, LEAST_ON_SURFACE = 1.0, 0.9  # in log density, and the share of a basin's points so near
MOST_COEFFICIENTS = 250  # of a surface; a larger one would need more points than it saves


class Candidates:
    """Evaluated points that no restart has begun from."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.x, self.logp = np.zeros((0, space.size)), np.zeros(0)
        self.from_prior, self.explained = np.zeros((2, 0), bool)
        self._gaussian = False  # whether the known basins are, as far as steps have shown
        self._tried: list[set[int]] = []  # the optima that failed to explain each, by `id`
        self._basins: dict[Mode, list[int]] = defaultdict(list)  # rows that rose as in a Gaussian
        self.surfaces: dict[Mode, np.ndarray] = {}  # the coefficients of each one that fits

    def add(self, x: np.ndarray, logp: np.ndarray, from_prior: bool) -> None:
        """Take those of some points that are possible."""
        x, logp = x[logp > -np.inf], logp[logp > -np.inf]
        self.x, self.logp = np.concatenate([self.x, x]), np.append(self.logp, logp)
        self.from_prior = np.append(self.from_prior, np.full(len(x), from_prior))
        self.explained = np.append(self.explained, np.zeros(len(x), bool))
        self._tried += [set() for _ in x]

    def screen(self, optima: list[Mode]) -> Asks[None]:
        """Try each unexplained point against the likeliest optimum that it has not yet met."""
        for coefficients in self.surfaces.values():
            rows = np.flatnonzero(~self.explained)
            terms, heights = self._quadratic_terms(rows)
            self.explained[rows] = np.abs(heights - terms @ coefficients) < ON_SURFACE
        rows = np.flatnonzero(~self.explained)
        if not (len(rows) and optima):
            return
        tops, heights = np.array([o.x for o in optima]), np.array([o.logp for o in optima])
        gaps = distance.cdist(self.x[rows] / self._space.scale, tops / self._space.scale)
        depths = np.column_stack([self._depth(self.x[rows], optimum) for optimum in optima])
        lower = self.logp[rows, None] > heights + 1
        gaps[lower] = depths[lower] = np.inf
        pairs = []
        for row, own, depth in zip(rows, depths if self._gaussian else gaps, depths, strict=True):
            nearest = [i for i in np.argsort(own)[:TRIED_OPTIMA] if own[i] < 1.5 * own.min()]
            if nearest and optima[nearest[0]].explains(self.x[row], self.logp[row]):
                self.explained[row] = True
            elif untried := [i for i in nearest if id(optima[i]) not in self._tried[row]]:
                self._tried[row].add(id(optima[untried[0]]))
                pairs.append((row, untried[0], untried[0] == depth.argmin()))
        if pairs:
            rows, towards, likeliest = np.transpose(pairs)
            as_gaussian = yield from self._step(
                rows, tops[towards], heights[towards], likeliest > 0
            )
            for row, index in zip(rows[as_gaussian], towards[as_gaussian], strict=True):
                self._basins[optima[index]].append(row)
            self._fit_surfaces()

    def _fit_surfaces(self) -> None:
        count = coefficient_count(self._space.size)
        for optimum, rows in self._basins.items():
            is_due = optimum not in self.surfaces and len(rows) > 1.5 * count + 10
            if not (is_due and self._gaussian and count <= MOST_COEFFICIENTS):
                continue
            terms, heights = self._quadratic_terms(np.array(rows))
            # Points of another basin lie above the surface, so the highest are left out of the fit.
            excess = heights - terms @ np.linalg.lstsq(terms, heights)[0]
            kept = excess <= np.quantile(excess, LEAST_ON_SURFACE)
            coefficients = np.linalg.lstsq(terms[kept], heights[kept])[0]
            if np.mean(np.abs(heights - terms @ coefficients) < ON_SURFACE) >= LEAST_ON_SURFACE:
                self.surfaces[optimum] = coefficients

    def _quadratic_terms(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of terms for each point, and its log density on the scale of `_own`."""
        x, space = self.x[rows], self._space
        standard = np.where(space.prior.saturates, self._own(x), (x - space.centre) / space.scale)
        u, (i, j) = np.column_stack([np.ones(len(x)), standard]), np.tril_indices(space.size + 1)
        return u[:, i] * u[:, j], self.logp[rows] - self._log_jacobian(x)

    def _step(
        self, rows: np.ndarray, tops: np.ndarray, heights: np.ndarray, likeliest: np.ndarray
    ) -> Asks[np.ndarray]:
        """Step towards optima, and return which rises are a Gaussian's.

        Where most are, any other rise leaves its point unexplained.
        """
        x, saturates = self.x[rows], self._space.prior.saturates
        y = self._own(x) + SHORT_STEP * (self._own(tops) - self._own(x))
        y[:, saturates] = special.logit(np.clip(y[:, saturates], 1e-15, 1 - 1e-15))
        logp = yield y
        here = self.logp[rows] - self._log_jacobian(x)
        rise, drop = logp - self._log_jacobian(y) - here, heights - self._log_jacobian(tops) - here
        expected = (1 - (1 - SHORT_STEP) ** 2) * drop
        as_gaussian = np.abs(rise - expected) < MOST_DEVIATION * np.abs(expected) + 0.5
        if likeliest.sum() >= LEAST_COMPARED:
            self._gaussian = bool(as_gaussian[likeliest].mean() > LEAST_GAUSSIAN)
        self.explained[rows] = (rise > -0.01) & (as_gaussian | (not self._gaussian))
        return as_gaussian

    def _own(self, x: np.ndarray) -> np.ndarray:
        """A likelihood is nearer to Gaussian in an interval than in log-odds."""
        return np.where(self._space.prior.saturates, special.expit(x), x)

    def _log_jacobian(self, x: np.ndarray) -> np.ndarray:
        odds = x[:, self._space.prior.saturates]
        return (odds - 2 * np.logaddexp(0, odds)).sum(axis=1)

    def _depth(self, x: np.ndarray, optimum: Mode) -> np.ndarray:
        """Return the squared distance in an optimum's sds, on the scale of `_own`."""
        top = self._own(optimum.x)
        slope = np.where(self._space.prior.saturates, np.maximum(top * (1 - top), 1e-12), 1.0)
        return optimum.squared_distance(optimum.x + (self._own(x) - top) / slope)

    def take_promising(self, count: int, optima: list[Mode]) -> list[Start]:
        """Return unexplained points that are high, and far from any higher one (Preuss, 2010)."""
        rows = np.flatnonzero(~self.explained)
        rows = rows[np.argsort(-self.logp[rows], kind="stable")[:MOST_COMPARED]]
        if not len(rows):
            return []
        scaled = self.x[rows] / self._space.scale
        gaps = distance.cdist(scaled, scaled)
        gaps[np.triu_indices(len(rows))] = np.inf
        nearest = gaps.min(axis=1)
        if optima:
            tops = np.array([optimum.x for optimum in optima]) / self._space.scale
            nearest = np.minimum(nearest, distance.cdist(scaled, tops).min(axis=1))
        # Far down the list every point is an outlier, so rank counts too.
        merit = nearest / np.sqrt(np.arange(len(rows)) + 2)
        return self._take(rows[np.argsort(-merit, kind="stable")[:count]])

    def take_any(self, count: int) -> list[Start]:
        """Return the next prior draws, explained or not: a basin can slope to another's optimum."""
        return self._take(np.flatnonzero(self.from_prior)[:count])

    def _take(self, rows: np.ndarray) -> list[Start]:
        taken = [(self.x[row], float(self.logp[row])) for row in rows]
        self.explained[rows], self.from_prior[rows] = True, False
        return taken


def variations(modes: list[Mode], space: Space, rng: np.random.Generator, count: int) -> np.ndarray:
    """Return modes with some coordinates from the prior or another mode, or with one negated.

    That finds the sign flips, aliases and products of modes that few draws of the prior lead to.
    """
    tops, size = np.array([mode.x for mode in modes]), space.size
    points, rows = tops[rng.integers(len(tops), size=count)], np.arange(count)
    # The narrower a coordinate is beside its prior, the more draws it takes to hit another mode.
    narrowness, varied = modes[0].narrowness(space.scale), points.copy()
    columns = rng.choice(size, count, p=0.3 / size + 0.7 * narrowness / narrowness.sum())
    seconds = np.where(rows % 3, -1, rng.integers(size, size=count))
    for j in range(size):
        for group in (
            seconds == j,
            (columns == j) & (seconds >= 0),
            (columns == j) & (seconds < 0),
        ):
            varied[group, j] = space.evenly_spaced(j, int(group.sum()), rng)
    if len(tops) > 1:
        others = tops[rng.integers(len(tops), size=count)]
        crossed = np.where(rng.random((count, size)) < 0.5, others, points)
        is_new = ~np.any([mode.is_near(crossed) for mode in modes], axis=0)
        crosses = is_new & (rows % 4 == 1)
        varied[crosses] = crossed[crosses]
    mirrored = tops[rng.integers(len(tops))] * (1 - 2 * np.eye(size))
    varied = np.concatenate([varied, mirrored[np.abs(space.centre) < 0.3 * space.scale]])
    return varied[np.sort(np.unique(varied, axis=0, return_index=True)[1])]
