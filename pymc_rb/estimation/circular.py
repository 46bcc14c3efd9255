"""Angles in estimation: where to cut the circle, and circular means and sds."""

from dataclasses import replace

import numpy as np

from pymc_rb.estimation import statistics
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.statistics import Estimate
from pymc_rb.numerics.angles import best_turn, turned, wrapped
from pymc_rb.stored.record import Record

NEAR_CUT = 3.0  # if no draw lies beyond this, the cut at pi is harmless


def with_angles_turned(record: Record) -> Record:
    """Return the record with the cut of each angle moved away from the draws.

    A turn keeps volumes, so it would do no harm to a coordinate that only looks like an angle.
    """
    if not np.isnan(record.noise).all() or record.swept:  # a step that may wrap records no noise
        return record
    low, high = record.position.min(axis=(0, 1)), record.position.max(axis=(0, 1))
    by = np.zeros(len(low))
    for i in np.flatnonzero(
        (np.maximum(-low, high) <= np.pi) & (np.maximum(-low, high) > NEAR_CUT)
    ):
        by[i] = best_turn(record.position[..., i].ravel())
    if not by.any():
        return record
    return replace(
        record, position=turned(record.position, by), proposal=turned(record.proposal, by)
    )


def unwrapped(h: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return each series of angles in one piece around its `centre`, cut where it is thinnest."""
    by = np.array(
        [best_turn(own) for own in wrapped(h - centre[:, None, None]).reshape(len(h), -1)]
    )
    middle = (centre + by)[:, None, None]
    return middle + wrapped(h - middle)


def moments(estimator: Estimator, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the direction of the mean of exp(i h), and the sd sqrt(-2 log R) for its length R."""
    sine, cosine = (estimator.mean(f(h)) for f in (np.sin, np.cos))
    with np.errstate(divide="ignore"):
        return np.arctan2(sine, cosine), np.sqrt(np.abs(np.log(sine**2 + cosine**2)))


def mean(estimator: Estimator, h: np.ndarray) -> Estimate:
    """Estimate the circular means."""
    return mean_and_sd(estimator, h)[0]


def mean_and_sd(estimator: Estimator, h: np.ndarray) -> tuple[Estimate, Estimate]:
    """Estimate the circular means and sds, with errors by the delta method."""
    centre, sd = moments(estimator, h)
    across, along = (
        statistics.mean(estimator, f(h - centre[:, None, None])) for f in (np.sin, np.cos)
    )
    length = np.maximum(along.estimate, 1e-300)
    mcse_sd = along.mcse / length / np.where(sd > 0, sd, 1.0)
    return Estimate(centre, across.mcse / length, across.ess), Estimate(sd, mcse_sd, along.ess)
