"""Hiding a density's last bits, which differ between compilations.

Warm-up would amplify them into another chain, and a seed must give one result.
"""

import numpy as np

FRACTION_BITS, SIGNIFICANT_BITS = 10, 36  # that are kept after the point, or in all


def rounded_logp(logp: np.ndarray) -> np.ndarray:
    """Return log densities without their last bits."""
    unit = np.ldexp(1.0, np.maximum(np.frexp(logp)[1] - SIGNIFICANT_BITS, -FRACTION_BITS))
    return np.rint(logp / unit) * unit
