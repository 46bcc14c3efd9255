"""Turning angles so that their cut at pi lies where there is least mass.

A density that the cut splits in two is far harder to fit. A turn keeps volumes, so densities and
their ratios are the same on either side of it.
"""

import numpy as np

CUTS = np.linspace(-np.pi, np.pi, 64, endpoint=False)
CONCENTRATION = 30.0  # of the von Mises kernel, whose sd is then two steps of CUTS
HARMLESS = 1e-4  # a density at the cut, beside the highest, that is not worth a turn


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Return the same angles in [-pi, pi)."""
    return (angles + np.pi) % (2 * np.pi) - np.pi


def turned(points: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Return points with each coordinate turned back by an angle. `-by` undoes it.

    A value off the circle stays as it is, and so still stands for a proposal that is rejected.
    """
    if not by.any():
        return points
    on_circle = (by != 0) & (-np.pi <= points) & (points < np.pi)
    with np.errstate(invalid="ignore"):
        return np.where(on_circle, wrapped(points - by), points)


def best_turn(angles: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return the turn that brings the emptiest direction to the cut, or 0 if that gains little."""
    step = CUTS[1] - CUTS[0]
    nearest = np.rint((wrapped(angles) + np.pi) / step).astype(int) % len(CUTS)
    kernel = np.exp(CONCENTRATION * (np.cos(CUTS[:, None] - CUTS) - 1))
    density = kernel @ np.bincount(nearest, weights, len(CUTS))
    if density[0] <= max(HARMLESS * density.max(), 2 * density.min()):
        return 0.0
    return float(wrapped(step * density.argmin()))
