"""Mixtures of triangular maps: densities that can be skewed, curved and funnel-shaped.

A map takes x to u, on axes of its own, then makes each of those standard normal given the earlier:

    v_i = (u_i - m_i(u_<i)) exp(-s_i(u_<i)) - shift_i
    z_i = (exp(right_i a) - 1) / (2 right_i) - (exp(-left_i a) - 1) / (2 left_i),   a = asinh v_i

m and s are sums of *terms*, each a product of two *inputs*: 1, or for an earlier coordinate u
itself, a soft clip of it or a smooth |u|. At right = left = 1, z = v; a smaller value makes
that side's tail heavier.

A `defensive` share of the mass has heavier tails still, of three kinds: a Student t in a few
coordinates of z, which reaches far along a curve; one in all of z; and one in u, which does not
rely on the map.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_rb.numerics.compiling import compiled, inlined

MEAN, SCALE = 0, 1
INPUTS_PER_COORDINATE = 3
FARTHEST_INPUT = 12.0  # in sds; products of products would otherwise overflow
LARGEST_LOG_SCALE = 10.0  # far from the draws, a scale would otherwise overflow or vanish
# The defensive share: its degrees of freedom, and the share and width of each kind.
FREEDOM = 4
ALONG, CURVED, STRAIGHT = 0.7, 0.15, 0.15
ALONG_WIDTH, CURVED_WIDTH, STRAIGHT_WIDTH = 2.0, 1.25, 1.5
# About so many coordinates of a draw get a Student t. A share of that chance is spread evenly, and
# the rest goes to the coordinates that bend others, which suits a funnel.
COORDINATES_ALONG, EVEN_SHARE, MOST_CHANCE = 2.0, 0.3, 0.6


class Maps(NamedTuple):
    """Some maps, along the first axis, with the logs of their weights in the mixture.

    Coordinate i of map k has the terms from `starts[k, i]` to `starts[k, i + 1]`. A term is MEAN
    or SCALE and two inputs. `shape[k, i]` holds the shift and the logs of right and left.
    `chance_along[k, i]` is the coordinate's chance of being among the few with a Student t.
    """

    log_weight: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    whiten: np.ndarray
    shape: np.ndarray
    starts: np.ndarray
    terms: np.ndarray
    coefficients: np.ndarray
    chance_along: np.ndarray
    defensive: float
    log_whitening: np.ndarray = np.zeros(0)  # the log determinant of each `whiten`

    @classmethod
    def empty(cls) -> "Maps":
        """Return no maps, in the types that compiled code expects."""
        line, square, cube = (np.zeros((0,) * axes) for axes in (1, 2, 3))
        whole = square.astype(np.int64)
        return cls(line, square, cube, cube, cube, whole, whole, line, square, 0.0, line)

    @classmethod
    def mixed(cls, parts: Sequence["Maps"], weights: np.ndarray) -> "Maps":
        """Return the mixture of single maps."""
        offsets = np.cumsum([0] + [len(part.terms) for part in parts])
        moved = [p._replace(starts=p.starts + o) for p, o in zip(parts, offsets, strict=False)]
        fields = (np.concatenate(f) if np.ndim(f[0]) else 0.0 for f in zip(*moved, strict=True))
        return cls._make(fields)._replace(log_weight=np.log(weights / weights.sum()))

    def parts(self) -> list["Maps"]:
        """Return each map alone."""
        found = []
        for k, starts in enumerate(self.starts):
            own, terms = slice(k, k + 1), slice(starts[0], starts[-1])
            arrays = [array[own].copy() for array in self[1:5]]
            rest = starts[None] - starts[0], self.terms[terms], self.coefficients[terms]
            last = self.chance_along[own], self.defensive, self.log_whitening[own]
            found.append(Maps._make([np.zeros(1), *arrays, *rest, *last]))
        return found

    @property
    def bends(self) -> np.ndarray:
        """Whether each term is one that no Gaussian has."""
        kind, first, second = self.terms.T
        linear = (kind == MEAN) & (first == 0) & (second % INPUTS_PER_COORDINATE == 1)
        return (second > 0) & ~linear

    def with_root(self, root: np.ndarray) -> "Maps":
        """Return a single map on other axes: x = centre + root u."""
        whiten, log_det = np.linalg.inv(root), np.linalg.slogdet(root)[1]
        return self._replace(
            root=np.array([root]),
            whiten=np.array([whiten]),
            log_whitening=np.array([-log_det]),
        )

    def defended(self, share: float) -> "Maps":
        """Return the maps with that share of heavy tails.

        Those go mostly along the coordinates that bend the others, where a fit is least sure.
        """
        sway = np.full(self.centre.shape, 0.02)
        for own, part in zip(sway, self.parts(), strict=True):
            for inputs in part.terms.T[1:]:
                used = part.bends & (inputs > 0)
                coordinates = (inputs[used] - 1) // INPUTS_PER_COORDINATE
                np.add.at(own, coordinates, part.coefficients[used] ** 2)
        shares = EVEN_SHARE / sway.shape[1] + (1 - EVEN_SHARE) * sway / sway.sum(1, keepdims=True)
        chances = np.minimum(COORDINATES_ALONG * shares, MOST_CHANCE)
        return self._replace(chance_along=chances, defensive=share)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each row."""
        return _log_densities(self, np.ascontiguousarray(points))

    def log_shares(self, points: np.ndarray) -> np.ndarray:
        """Return the log of each map's share of the density, as [map, point]."""
        parts = self._replace(defensive=0.0).parts()
        logs = np.array([part.logpdf(points) for part in parts]) + self.log_weight[:, None]
        return logs - np.logaddexp.reduce(logs, axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` independent points."""
        return self.draw_labelled(rng, count)[0]

    def draw_labelled(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return them with the map that each came from."""
        z = rng.standard_normal((count, self.centre.shape[1]))
        which = np.searchsorted(np.cumsum(np.exp(self.log_weight[:-1])), rng.random(count))
        pick = rng.random(count) / max(self.defensive, 1e-300)
        straight, whole = pick < STRAIGHT, pick < STRAIGHT + CURVED
        width = np.where(straight[whole], STRAIGHT_WIDTH, CURVED_WIDTH)
        z[whole] *= (width * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, len(width))))[:, None]
        along = z[rows := (pick < 1) & ~whole]
        far = rng.random(along.shape) < self.chance_along[which[rows]]
        along[far] = ALONG_WIDTH * rng.standard_t(FREEDOM, far.sum())
        z[rows] = along
        return _push(self, z, which, straight), which

    def stepped(
        self, points: np.ndarray, steps: np.ndarray, which: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return points moved by `steps` in z of the maps `which`, and the log Hastings ratios."""
        z, before = _pull(self, np.ascontiguousarray(points), which)
        moved = _push(self, z + steps, which, np.zeros(len(z), bool))
        return moved, before - _pull(self, moved, which)[1]

    def push(self, z: np.ndarray) -> np.ndarray:
        """Return the points to which the first map carries standard normal rows."""
        return _push(self, z, np.zeros(len(z), np.int64), np.zeros(len(z), bool))


@inlined
def set_inputs(inputs: np.ndarray, i: int, u: float) -> None:
    """Write coordinate i's inputs."""
    u = min(max(u, -FARTHEST_INPUT), FARTHEST_INPUT)
    radius = math.sqrt(1.0 + 0.5 * u * u)
    inputs[3 * i + 1] = u
    inputs[3 * i + 2] = 1.5 * u / radius
    inputs[3 * i + 3] = 4.0 * (radius - 1.2)  # about mean 0 and sd 1, like the others


@inlined
def mean_and_log_scale(
    terms: np.ndarray, coefficients: np.ndarray, start: int, stop: int, inputs: np.ndarray
) -> tuple[float, float]:
    """Return m and s."""
    m = s = 0.0
    for j in range(start, stop):
        value = coefficients[j] * inputs[terms[j, 1]] * inputs[terms[j, 2]]
        if terms[j, 0] == MEAN:
            m += value
        else:
            s += value
    return m, min(max(s, -LARGEST_LOG_SCALE), LARGEST_LOG_SCALE)


@inlined
def warp(v: float, right: float, left: float) -> tuple[float, float]:
    """Return z, and dz/dv."""
    radius = math.sqrt(1.0 + v * v)
    a = math.copysign(math.log(abs(v) + radius), v)  # asinh, at half the cost
    z, slope = _z_of(a, right, left)
    return z, slope / radius


@inlined
def _z_of(a: float, right: float, left: float) -> tuple[float, float]:
    up, down = math.exp(min(right * a, 200.0)), math.exp(min(-left * a, 200.0))
    return 0.5 * ((up - 1.0) / right - (down - 1.0) / left), 0.5 * (up + down)


@inlined
def _log_student_peak(size: int, width: float) -> float:
    constant = math.lgamma(0.5 * (FREEDOM + size)) - math.lgamma(0.5 * FREEDOM)
    return constant - 0.5 * size * math.log(math.pi * FREEDOM * width**2)


@inlined
def log_densities(maps: Maps, points: np.ndarray) -> np.ndarray:
    """Return the mixture's log density at each row."""
    log_weight, centre, _, whiten, shape, starts, terms, coefficients, chance, defensive, _ = maps
    size, rates, out = points.shape[1], np.exp(shape), np.full(len(points), -math.inf)
    inputs, u, power = np.ones(3 * size + 1), np.empty(size), 0.5 * (FREEDOM + size)
    along_peak = math.exp(_log_student_peak(1, ALONG_WIDTH))
    curved_peak = math.log(CURVED) + _log_student_peak(size, CURVED_WIDTH)
    straight_peak = math.log(STRAIGHT) + _log_student_peak(size, STRAIGHT_WIDTH)
    for k in range(len(log_weight)):
        columns = whiten[k].T.copy()
        for t in range(len(points)):
            u[:] = 0.0
            for j in range(size):  # not by BLAS, whose rounding depends on the number of rows
                offset = points[t, j] - centre[k, j]
                for i in range(size):
                    u[i] += columns[j, i] * offset
            log_slope = along = zz = uu = 0.0
            slopes = densities = 1.0  # products, whose logs are taken only before they overflow
            for i in range(size):
                first, stop = starts[k, i], starts[k, i + 1]
                m, s = mean_and_log_scale(terms, coefficients, first, stop, inputs)
                set_inputs(inputs, i, u[i])
                v = (u[i] - m) * math.exp(-s) - shape[k, i, 0]
                z, slope = warp(v, rates[k, i, 1], rates[k, i, 2])
                log_slope -= s
                slopes *= slope
                zz += z * z
                uu += u[i] ** 2
                if defensive > 0:
                    near = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
                    spread = math.sqrt(1 + z * z / (FREEDOM * ALONG_WIDTH**2))
                    far = along_peak / spread ** (FREEDOM + 1)
                    densities *= (1 - chance[k, i]) * near + chance[k, i] * far
                if i == size - 1 or not (1e-50 < slopes < 1e50 and densities > 1e-50):
                    log_slope, along = log_slope + math.log(slopes), along + math.log(densities)
                    slopes = densities = 1.0
            own = log_slope - 0.5 * (zz + size * math.log(2 * math.pi))
            if defensive > 0:
                curved = curved_peak - power * math.log1p(zz / (FREEDOM * CURVED_WIDTH**2))
                curved = log_slope + np.logaddexp(curved, math.log(ALONG) + along)
                straight = straight_peak - power * math.log1p(uu / (FREEDOM * STRAIGHT_WIDTH**2))
                heavy = math.log(defensive) + np.logaddexp(curved, straight)
                own = np.logaddexp(math.log1p(-defensive) + own, heavy)
            out[t] = np.logaddexp(out[t], log_weight[k] + maps.log_whitening[k] + own)
    return out


_log_densities = compiled(log_densities)


@compiled
def _pull(maps: Maps, points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return z, and the log of the volume that it gains over u."""
    _, centre, _, whiten, shape, starts, terms, coefficients, _, _, _ = maps
    size, rates = points.shape[1], np.exp(shape)
    z, log_slope, inputs = np.empty(points.shape), np.zeros(len(points)), np.ones(3 * size + 1)
    for t, k in enumerate(which):
        for i in range(size):
            u = (whiten[k, i] * (points[t] - centre[k])).sum()
            m, s = mean_and_log_scale(terms, coefficients, starts[k, i], starts[k, i + 1], inputs)
            set_inputs(inputs, i, u)
            v = (u - m) * math.exp(-s) - shape[k, i, 0]
            z[t, i], slope = warp(v, rates[k, i, 1], rates[k, i, 2])
            log_slope[t] += math.log(slope) - s
    return z, log_slope


@inlined
def _unwarp(z: float, right: float, left: float) -> float:
    rate = right if z > 0 else left
    a = math.asinh(rate * z) / rate
    for _ in range(50):
        reached, slope = _z_of(a, right, left)
        step = (z - reached) / slope
        a += step
        if abs(step) < 1e-7:  # Newton's next error is the square of this
            break
    return math.sinh(a)


@compiled
def _push(maps: Maps, z: np.ndarray, which: np.ndarray, straight: np.ndarray) -> np.ndarray:
    _, centre, root, _, shape, starts, terms, coefficients, _, _, _ = maps
    size, rates = z.shape[1], np.exp(shape)
    points, u, inputs = np.empty(z.shape), np.empty(size), np.ones(3 * size + 1)
    for t in range(len(z)):
        k = which[t]
        for i in range(size):
            u[i] = z[t, i]
            if not straight[t]:
                first, stop = starts[k, i], starts[k, i + 1]
                m, s = mean_and_log_scale(terms, coefficients, first, stop, inputs)
                v = _unwarp(z[t, i], rates[k, i, 1], rates[k, i, 2])
                u[i] = m + math.exp(s) * (v + shape[k, i, 0])
                set_inputs(inputs, i, u[i])
        for i in range(size):
            x = 0.0
            for j in range(size):
                x += root[k, i, j] * u[j]
            points[t, i] = centre[k, i] + x
    return points
