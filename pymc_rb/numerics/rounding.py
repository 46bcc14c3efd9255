"""Hiding a density's last bits, which differ between compilations.

Warm-up would amplify them into another chain, and a seed must give one result.
"""

import numpy as np

FRACTION_BITS, SIGNIFICANT_BITS = 10, 36  # that are kept after the point, or in all


def rounded_logp(logp: np.ndarray) -> np.ndarray:
    """Return log densities without their last bits."""
    unit = np.ldexp(1.0, np.maximum(np.frexp(logp)[1] - SIGNIFICANT_BITS, -FRACTION_BITS))
    return np.rint(logp / unit) * unit


def in_single_precision(values: np.ndarray) -> np.ndarray:
    """Return values with its 24 significant bits, but with no limit on their size."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(fraction.astype(np.float32).astype(np.float64), exponent)
