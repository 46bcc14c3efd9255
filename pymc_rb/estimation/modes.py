"""Which mode each draw is in.

The candidates are the modes that proposals were drawn from or, for a random walk, the chains. Two
of them count as one unless the draws thin out between them.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_rb.estimation.independent.importance import TRUNCATION, log_ratios
from pymc_rb.estimation.independent.regions import distinct, likeliest, proposed_modes
from pymc_rb.numerics.importance_weights import log_mean
from pymc_rb.stored.record import Record

WINDOWS = 4  # each is this many times narrower than the gap between two candidates
VALLEY = 0.4  # of the draws in a window at either one. Equal normals then part at about 4 sds.
MOST_DRAWS = 20_000  # that are compared


def labels_of(records: Sequence[Record]) -> np.ndarray:
    """Return a number for each (chain, draw), which is the same within a mode."""
    position = np.concatenate([record.position for record in records], axis=-1)
    means, variances = _candidates(records[0], position)
    labels = likeliest(position, means, variances)
    if len(means) < 2:
        return labels
    every = labels.size // MOST_DRAWS + 1
    x, own = position.reshape(labels.size, -1)[::every], labels.ravel()[::every]
    are_joined = np.eye(len(means), dtype=bool)
    for first, second in itertools.combinations(np.unique(own), 2):
        direction = (means[second] - means[first]) / (variances[first] + variances[second])
        along = x[own == first] @ direction, x[own == second] @ direction
        are_joined[first, second] = not _has_valley(*along)
    return connected_components(are_joined, directed=False)[1][labels]


def _candidates(record: Record, position: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each one's mean and variances."""
    if not position.shape[-1]:
        return [], []
    if not (proposed := record.proposal_mode >= 0).any():
        return distinct([(1.0, x.mean(axis=0), x.var(axis=0) + 1e-300) for x in position])
    log_r = np.where(proposed, log_ratios(record)[1], -np.inf)
    log_r -= np.nan_to_num(log_mean(log_r[proposed]), neginf=0.0)
    return proposed_modes(record, np.exp(np.minimum(log_r, np.log(TRUNCATION))))


def _has_valley(first: np.ndarray, second: np.ndarray) -> bool:
    centres = np.linspace(np.median(first), np.median(second), 2 * WINDOWS + 1)
    values, reach = np.sort(np.append(first, second)), abs(centres[1] - centres[0])
    counts = values.searchsorted(centres + reach) - values.searchsorted(centres - reach)
    return bool(counts[1:-1].min() < VALLEY * min(counts[0], counts[-1]))
