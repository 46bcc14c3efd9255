"""A map's log density and its derivatives at many points, for fitting. `triangular` has the map.

Arrays are [coordinate, point] in single precision, in which NumPy's exp and log are several times
faster. That is accurate enough to fit by, but not to sample by.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_rb.approximation.map_terms import listed_terms
from pymc_rb.approximation.triangular import FARTHEST_INPUT, LARGEST_LOG_SCALE, MEAN, Maps
from pymc_rb.numerics.compiling import compiled

FARTHEST, LARGEST_EXPONENT, STEEPEST = 1e8, 30, 1e4  # beyond these, single precision overflows


class Whitened(NamedTuple):
    """Points on a map's axes, and the inputs of its terms there."""

    u: np.ndarray
    inputs: np.ndarray

    @classmethod
    def of(cls, one: Maps, x: np.ndarray) -> "Whitened":
        """Do `triangular.set_inputs` for all rows of x."""
        u = np.clip(one.whiten[0] @ (x - one.centre[0]).T, -FARTHEST, FARTHEST).astype(np.float32)
        near = np.clip(u, -FARTHEST_INPUT, FARTHEST_INPUT)
        radius, inputs = np.sqrt(1 + 0.5 * near**2), np.ones((3 * len(u) + 1, len(x)), np.float32)
        inputs[1::3], inputs[2::3], inputs[3::3] = near, 1.5 * near / radius, 4 * (radius - 1.2)
        return cls(u, inputs)


class MapAtPoints:
    """Holds `log_q`, up to a constant.

    Far beyond any normal z it falls only as a power, so that an outlier cannot take over a fit.
    """

    def __init__(self, one: Maps, at: Whitened) -> None:
        self._one, self.at, size = one, at, len(at.u)
        shift, *log_rates = one.shape[0].T[..., None].astype(np.float32)
        m, s = _means_and_log_scales(listed_terms(one), one.coefficients, at.inputs)
        s = np.clip(s, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        shrink, (right, left) = np.exp(-s), np.exp(log_rates)
        scaled = (at.u - m) * shrink
        v = scaled - shift
        radius = np.sqrt(1 + v * v)
        a = np.copysign(np.log(np.abs(v) + radius), v)
        up = np.exp(np.clip(right * a, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        down = np.exp(np.clip(-left * a, -LARGEST_EXPONENT, LARGEST_EXPONENT))
        z = (up - 1) * (0.5 / right) - (down - 1) * (0.5 / left)
        square, far = (z * z).sum(axis=0, dtype=float), size + 6 * math.sqrt(size) + 12
        pull = far / np.maximum(square, far)
        self.log_q = (np.log((up + down) / radius) - s).sum(axis=0, dtype=float)
        self.log_q -= 0.5 * (pull * square - far * np.log(pull))
        z = z * pull.astype(np.float32)
        self._steps = right, left, shrink, scaled, v, radius, a, up, down, z  # for `slopes`

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivatives of log q in m, s, shift, log right and log left, along a first axis."""
        right, left, shrink, scaled, v, radius, a, up, down, z = self._steps
        half_z, both = 0.5 * z, up + down
        rising, falling = right * up / both, left * down / both
        in_shift = (half_z * both + v / radius - rising + falling) / radius
        in_right = a * rising - half_z * (a * up - (up - 1) / right)
        in_left = -a * falling - half_z * (a * down + (down - 1) / left)
        out = np.stack([in_shift * shrink, in_shift * scaled - 1, in_shift, in_right, in_left])
        return np.clip(out, -STEEPEST, STEEPEST, out=out)

    def in_terms(self, listed: np.ndarray) -> np.ndarray:
        """Return the derivative in each listed term's coefficient."""
        return _term_slopes(listed, self.slopes, self.at.inputs)

    def in_u(self) -> np.ndarray:
        """Return the gradient in u."""
        (u, inputs), out = self.at, -self.slopes[MEAN]
        radius = np.sqrt(1 + 0.5 * u * u)
        rates = np.stack([np.ones_like(u), 1.5 / radius / radius**2, 2 * u / radius], axis=1)
        terms = zip(listed_terms(self._one), self._one.coefficients.tolist(), strict=True)
        for (i, kind, first, second), coefficient in terms:
            for own, other in ((first, second), (second, first)):
                if own:
                    j, which = divmod(own - 1, 3)
                    out[j] += coefficient * self.slopes[kind, i] * rates[j, which] * inputs[other]
        return out


@compiled
def _means_and_log_scales(
    listed: np.ndarray, coefficients: np.ndarray, inputs: np.ndarray
) -> np.ndarray:
    out = np.zeros((2, len(inputs) // 3, inputs.shape[1]), np.float32)
    for j, coefficient in enumerate(coefficients.astype(np.float32)):
        row = out[listed[j, 1], listed[j, 0]]
        first, second = inputs[listed[j, 2]], inputs[listed[j, 3]]
        for t in range(len(row)):
            row[t] += coefficient * first[t] * second[t]
    return out


@compiled
def _term_slopes(listed: np.ndarray, slopes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    out = np.empty((len(listed), inputs.shape[1]), np.float32)
    for j in range(len(listed)):
        slope, first, second = slopes[listed[j, 1], listed[j, 0]], listed[j, 2], listed[j, 3]
        for t in range(len(slope)):
            out[j, t] = slope[t] * inputs[first, t] * inputs[second, t]
    return out
