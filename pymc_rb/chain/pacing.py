"""Choosing how many draws to make in one go."""


def next_pace(pace: int, made: int, seconds: float, target_seconds: float) -> int:
    """Return the draws that should take `target_seconds`, as `made` of `pace` took `seconds`."""
    if made < pace and seconds < target_seconds:  # cut short by the end of a batch
        return pace
    # Growth is capped, as a few draws say little about the cost of the next.
    return max(1, min(8 * made, int(made * target_seconds / max(seconds, 1e-9))))
