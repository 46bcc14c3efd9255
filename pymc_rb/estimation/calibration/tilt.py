"""Non-negative weights with given means of G."""

from collections.abc import Callable

import numpy as np

from pymc_rb.estimation.calibration.fit import Fit, solve
from pymc_rb.estimation.errors.batches import Batches

NEWTON_STEPS = 12
TOLERANCE = 1e-6  # in standard deviations of G
KNEE = 0.25  # a linear factor this small is on its way to a negative weight


def positive(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `linear`, bent below KNEE into an exponential, and the slope of that map."""
    slope = np.exp(np.clip(linear / KNEE - 1, -500.0, 0.0))
    return np.where(linear < KNEE, KNEE * slope, linear), slope


def tilt(
    features: Callable[[int, slice], np.ndarray], weights: np.ndarray, fit: Fit, shift: np.ndarray
) -> np.ndarray | None:
    """Return w positive(1 + lambda' (1, G - mean)), under which G has mean `fit.mean` + `shift`.

    The first guess is the linear solution, and is final unless a draw is past the knee.
    Returns None if no non-negative weights reach those means.
    """
    coefficients = np.append(0.0, solve(fit.covariance, shift))
    wanted = np.append(1.0, shift)
    moments = np.zeros((len(wanted), len(wanted)))
    moments[0, 0], moments[1:, 1:] = 1.0, fit.covariance
    tilted = np.empty(weights.shape)
    for _ in range(NEWTON_STEPS):
        reached, jacobian = np.eye(len(wanted))[0] + moments @ coefficients, moments.copy()
        for stretch in Batches(*weights.shape).stretches():
            at = stretch.chain, stretch.rows
            g = features(*at) - fit.mean[:, None]
            linear = 1 + coefficients[0] + coefficients[1:] @ g
            tilted[at] = weights[at] * linear
            bent = np.flatnonzero(linear < KNEE)
            if len(bent):
                factor, slope = positive(linear[bent])
                w, design = weights[at][bent], np.vstack([np.ones(len(bent)), g[:, bent]])
                tilted[at][bent] = w * factor
                reached += design @ (w * (factor - linear[bent])) / weights.size
                jacobian -= design * (w * (1 - slope)) @ design.T / weights.size
        miss = wanted - reached
        if miss @ solve(moments, miss) < TOLERANCE**2:
            return tilted / tilted.mean()
        coefficients += solve(jacobian, miss)
        if not np.abs(coefficients).max() < 1e9:
            break
    return None
