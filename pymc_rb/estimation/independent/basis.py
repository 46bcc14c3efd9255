"""G for independent proposals: bounded functions that can follow any one coordinate's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

MOST_FEATURES, ESS_PER_FEATURE = 330, 25  # the first bounds the time, the second overfitting
KNOT_REACH = 2.4  # knots lie at evenly spaced normal scores, out to this
FIRST_KNOTS, MOST_KNOTS = 13, 29  # products come after the first, and before the rest
OUTERMOST = 4.0  # G is flat beyond this many times the distance to the 5% or 95% quantile


@dataclass(frozen=True)
class SplineBasis:
    """Of the standardised `coordinates`: linear pieces between `knots`, squares and products."""

    coordinates: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    knots: np.ndarray
    pairs: tuple[np.ndarray, np.ndarray]

    @classmethod
    def choose(cls, position: np.ndarray, ess: float) -> "SplineBasis | None":
        """Return the richest features that `ess` effective draws can pay for."""
        rows = position.reshape(-1, position.shape[-1])
        rows = rows[:: max(len(rows) // 20_000, 1)]
        coordinates = np.flatnonzero(np.ptp(rows, axis=0))
        size, room = len(coordinates), int(min(ess / ESS_PER_FEATURE, MOST_FEATURES))
        if not 0 < size <= max(room, ess / 10):
            return None
        products = size * (size + 1) // 2
        first = min(max(room // size - 2, 0), FIRST_KNOTS)
        inner = min(max((room - products) // size - 1, first), MOST_KNOTS)
        scores = np.linspace(-1, 1, inner) * min(KNOT_REACH, 0.45 * (inner - 1))
        levels = np.append([0.05, 0.5, 0.95], special.ndtr(scores))
        low, centre, high, *knots = np.quantile(rows[:, coordinates], levels, axis=0)
        scale = np.where(high > low, (high - low) / 3.3, np.ptp(rows[:, coordinates], axis=0))
        below = np.maximum(OUTERMOST * (centre - low), 4 * scale)
        above = np.maximum(OUTERMOST * (high - centre), 4 * scale)
        ends = centre - below, centre + above
        knots = (np.clip([ends[0], *knots, ends[1]], *ends) - centre) / scale
        spare = room - size * (inner + 1)
        squares = np.diag_indices(size if spare >= size else 0)
        pairs = np.tril_indices(size) if spare >= products else squares
        return cls(coordinates, centre, scale, np.array(knots), pairs)

    @property
    def count(self) -> int:
        """The number of features."""
        return self.knots[1:].size + len(self.pairs[0])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return G at each row of x: a row per feature."""
        u = self._clipped(x)
        out = np.empty((self.count, len(x)))
        pieces = out[: self.knots[1:].size].reshape(-1, *u.shape)
        np.maximum(u, self.knots[:-1, :, None], out=pieces)
        np.minimum(pieces, self.knots[1:, :, None], out=pieces)
        pieces -= self.knots[:-1, :, None]
        np.multiply(u[self.pairs[0]], u[self.pairs[1]], out=out[self.knots[1:].size :])
        return out

    def mean(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return `self(x) @ weights`, without the memory for it."""
        u = self._clipped(x)
        hinges = np.array([np.maximum(u, knots[:, None]) @ weights for knots in self.knots])
        pieces = hinges[:-1] - hinges[1:] + np.diff(self.knots, axis=0) * weights.sum()
        return np.append(pieces, (u * weights @ u.T)[self.pairs])

    def _clipped(self, x: np.ndarray) -> np.ndarray:
        u = (x.T[self.coordinates] - self.centre[:, None]) / self.scale[:, None]
        return np.fmin(np.fmax(u, self.knots[0, :, None]), self.knots[-1, :, None])  # NaN too
