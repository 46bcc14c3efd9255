"""The weights of Douc and Robert (2011): xi, and xi with their control variate."""

from collections.abc import Sequence

import numpy as np

from pymc_rb.stored.record import Record


def is_whole_kernel(records: Sequence[Record]) -> bool:
    """Return whether each draw is one proposal, without which holding times are not geometric."""
    return len(records) == 1 and not (records[0].swept or records[0].beside.any())


def with_mean_one(weights: np.ndarray) -> np.ndarray:
    """Return `weights` scaled to mean 1."""
    total = weights.mean()
    if not total > 0:
        raise ValueError('These few draws all have weight 0. Keep more, or use method="plain".')
    return weights / total


def xi_weights(records: Sequence[Record]) -> np.ndarray:
    """Return xi^k spread over each sojourn's draws, or ones where it is not valid."""
    if not is_whole_kernel(records):
        return np.ones(records[0].weight.shape)
    return with_mean_one(records[0].weight)


def control_variate_weights(records: Sequence[Record]) -> np.ndarray:
    """Return xi - beta C, where C = xi alpha0 - 1 has mean zero given the accepted value.

    That is xi (1 - beta alpha0) + beta, so any beta in [0, 1] keeps it non-negative. Beta is
    the regression of xi on C, which minimises the variance of the weights.
    """
    if not is_whole_kernel(records):
        return xi_weights(records)
    (record,) = records
    if np.isnan(record.alpha0).any():
        raise ValueError(
            'method="rb_cv" needs alpha0, which this run did not record. Sample with '
            "RBMetropolis(control_variate=True), or use another method."
        )
    if record.thinned and record.version.max() > 1:  # most rows have lost their sojourn's alpha0
        return xi_weights(records)
    control = record.weight * record.sojourn_alpha0 - record.accepted
    starts = np.ones(record.weight.shape, dtype=bool)
    starts[:, 1:] = record.accepted[:, :-1] | ~record.consecutive
    first = np.flatnonzero(starts)
    xi, c = (np.add.reduceat(rows.ravel(), first) for rows in (record.weight, control))
    beta = np.clip(xi @ c / (c @ c), 0.0, 1.0) if c.any() else 0.0
    return with_mean_one(np.maximum(record.weight - beta * control, 0.0))
