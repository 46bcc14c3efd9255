"""Printing results as Markdown."""

import math


def rounded(*values):
    """Return each number with the two digits that a simulation supports."""

    def text(value):
        if not math.isfinite(value):
            return "-"
        short = float(f"{value:.2g}")
        return f"{short:,.0f}" if short >= 10 else f"{short:g}"

    return list(map(text, values))


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
