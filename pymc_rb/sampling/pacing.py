"""Choosing how many draws to make in one go."""


def next_count(count: int, seconds: float, target_seconds: float) -> int:
    """Return the draws that should take `target_seconds`, given that `count` took `seconds`.

    Growth is capped, as a few draws say little about the cost of the next.
    """
    return max(1, min(8 * count, int(count * target_seconds / max(seconds, 1e-9))))
