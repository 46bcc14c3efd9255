"""G: the functions of position whose means calibration corrects.

Each has a closed-form mean under any Gaussian, which `gaussian_control` needs.
"""

from dataclasses import dataclass

import numpy as np

# Bumps and products are added only as far as the effective draws support them.
MAX_RICH_FEATURES = 64
ESS_PER_RICH_FEATURE = 12
MIN_BUMPS, MAX_BUMPS = 4, 12  # in each coordinate
BUMP_REACH = 2.0  # in standard deviations


@dataclass(frozen=True)
class Features:
    """Of the standardised `coordinates` u: u, then optionally u^2, Gaussian bumps, u_i u_j."""

    coordinates: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    squares: bool = True
    bumps: int = 0
    products: bool = False

    @property
    def basic_count(self) -> int:
        """The number of leading features that are coordinates or their squares."""
        return len(self.coordinates) * (2 if self.squares else 1)

    @property
    def count(self) -> int:
        """The number of features."""
        size = len(self.coordinates)
        return self.basic_count + size * self.bumps + self.products * size * (size - 1) // 2

    def enriched(self, ess: float) -> "Features":
        """Add what the effective draws can pay for: bumps for quantiles, then products."""
        size = len(self.coordinates)
        room = int(min(ess / ESS_PER_RICH_FEATURE, MAX_RICH_FEATURES)) - self.count
        bumps = min(room // size, MAX_BUMPS) if room >= MIN_BUMPS * size else 0
        products = room - bumps * size >= size * (size - 1) // 2
        return Features(self.coordinates, self.centre, self.scale, self.squares, bumps, products)

    def __call__(self, x: np.ndarray, covariance: np.ndarray | None = None) -> np.ndarray:
        """Return G at each row of x, or its mean under N(row, covariance): a row per feature."""
        size = len(self.coordinates)
        u = (x.T[self.coordinates] - self.centre[:, None]) / self.scale[:, None]
        spread = np.zeros((size, size))
        if covariance is not None:
            spread = covariance[np.ix_(self.coordinates, self.coordinates)]
            spread = spread / np.outer(self.scale, self.scale)
        variance = np.diag(spread)[:, None]
        parts = [u]
        if self.squares:
            parts.append(u * u + variance)
        if self.bumps:
            knots, width = np.linspace(-BUMP_REACH, BUMP_REACH, self.bumps, retstep=True)
            widened = width**2 + variance
            bumps = u - knots[:, None, None]
            bumps *= bumps
            bumps *= -0.5 / widened
            np.exp(np.maximum(bumps, -200.0, out=bumps), out=bumps)  # denormals are slow
            bumps *= width / np.sqrt(widened)
            parts.append(bumps.reshape(-1, len(x)))
        if self.products:
            i, j = np.nonzero(np.tri(size, k=-1))
            parts.append(u[i] * u[j] + spread[i, j][:, None])
        return np.concatenate(parts)
