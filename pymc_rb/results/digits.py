"""Writing numbers with the digits that their spread calls for."""

import math


def to_resolution(value: float, resolution: float) -> str:
    """Return `value` written down to the leading digit of `resolution`."""
    if not (math.isfinite(value) and 0 < resolution < math.inf):
        return f"{value:.6g}"
    if value == 0 and not 1e-4 <= resolution <= 1e5:
        return "0"
    last = math.floor(math.log10(resolution))
    first = math.floor(math.log10(max(abs(value), resolution)))
    if first >= -4 and last <= 4:
        return f"{value:z.{min(max(-last, 0), 16)}f}"
    return f"{value:z.{min(first - last, 16)}e}"
