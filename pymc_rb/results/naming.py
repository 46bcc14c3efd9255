"""Finding the user's names for what a warning is about. The record itself holds none."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

from pymc_rb.results.draws import Draws, element_labels, numeric_draws, series_of

COMPARED_DRAWS = 200


def listed(labels: list[str]) -> str:
    """Return the first few labels, and how many more there are."""
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return ", ".join(labels[:5]) + more


def constant_elements(data: xr.Dataset) -> list[str]:
    """Return the labels of constant elements that could be a rare event, or a count of some."""
    labels = []
    for variable, series in _series(data):
        constant = series.min(axis=(1, 2)) == series.max(axis=(1, 2))
        if variable.dtype.kind == "f":
            # A correlation matrix's diagonal is no event: its other elements are not whole.
            some = series[:, 0, :100]
            constant &= (np.round(some) == some).all() & np.isfinite(some[:, 0])
        if constant.any():
            labels += np.array(element_labels(variable))[constant].tolist()
    return labels


def unmoved(draws: Draws) -> list[str]:
    """Return labels for the sampled coordinates that stood still in every chain."""
    records = draws.run.records
    count = sum(int((np.ptp(r.position, axis=1) == 0).all(axis=0).sum()) for r in records)
    labels = []
    for variable, series in _series(draws.posterior) if count else ():
        still = (series == series[..., :1]).all(axis=(1, 2))
        labels += np.array(element_labels(variable))[still].tolist()
    return labels if len(labels) >= count else [f"{count} sampled coordinates"]


def coordinate_label(draws: Draws, index: int) -> str:
    """Return the label of the posterior's element whose ranks follow a coordinate's best."""
    every = max(draws.run.shape[0] * draws.run.shape[1] // COMPARED_DRAWS, 1)
    positions = np.concatenate([r.monitored[:, ::every] for r in draws.run.records], axis=-1)
    target = _standard_ranks(positions[None, ..., index])[0]
    best, label = 0.5, "the sampler's state"
    for variable, series in _series(draws.posterior):
        matches = np.abs(_standard_ranks(series[..., ::every]) @ target)
        if len(matches) and matches.max() > best + 1e-9:
            best, label = matches.max(), element_labels(variable)[matches.argmax()]
    return label


def _series(data: xr.Dataset) -> Iterator[tuple[xr.DataArray, np.ndarray]]:
    return ((variable, series_of(variable)) for variable in numeric_draws(data).values())


def _standard_ranks(series: np.ndarray) -> np.ndarray:
    rows = np.nan_to_num(series.reshape(len(series), series.shape[1] * series.shape[2]))
    ranks = stats.rankdata(rows, axis=1) - (rows.shape[1] + 1) / 2
    return ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1.0)
