"""Reporting the calls that ran past `call_timeout`, or were running at an interrupt."""

import logging
import warnings
from typing import Any

from pymc_rb.driver.tasks.progress import Progress
from pymc_rb.model.density import point_of
from pymc_rb.model.evaluator import Evaluator
from pymc_rb.results.reliability import ReliabilityWarning
from pymc_rb.stored.record import TIMEOUT_POINTS, TIMEOUTS

KEPT_POINTS, SHOWN_POINTS = 100, 3


def timeout_attrs(chains: list[Progress]) -> dict[str, Any]:
    """Return what ``sample_stats`` keeps of the timeouts."""
    points = [point for chain in chains for point in chain.timed_out]
    return (
        {TIMEOUTS: len(points), TIMEOUT_POINTS: "\n".join(points[:KEPT_POINTS])} if points else {}
    )


def warn_of_timeouts(chains: list[Progress]) -> None:
    """Say where calls were ended."""
    if attrs := timeout_attrs(chains):
        shown = "; ".join(attrs[TIMEOUT_POINTS].splitlines()[:SHOWN_POINTS])
        warnings.warn(
            f"{attrs[TIMEOUTS]:,} calls ran past call_timeout, and were ended and rejected. That "
            f"truncates the posterior wherever the likelihood is so slow, as at {shown}. See "
            f"sample_stats.attrs[{TIMEOUT_POINTS!r}] for more. If those values are plausible, "
            "raise call_timeout.",
            ReliabilityWarning,
            stacklevel=4,
        )


def report_interrupt(interrupt: BaseException, evaluator: Evaluator) -> str:
    """Log an interrupt with the calls that it found under way, and return those in words."""
    queue, density = evaluator.dispatcher.queue, evaluator.density
    longest = sorted(queue.under_way() if queue else [], key=lambda call: -call[0])[:SHOWN_POINTS]
    where = point_of(interrupt) or " ".join(
        f"A call had run for {seconds:,.1f} s at {' or at '.join(map(density.describe, points))}."
        for seconds, points in longest
    )
    if where:
        where += " If it hung there, so will the same call or checkpoint again: pass call_timeout=."
    logging.getLogger("pymc").warning(f"Sampling was interrupted. {where}".strip())
    return where
