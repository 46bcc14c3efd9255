"""Collecting the driver's segments into the groups that `pm.sample` returns."""

import math
import warnings
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as conversion

from pymc_rb.driver.job import Job, Progress, Segment
from pymc_rb.model.outputs import Arrays
from pymc_rb.record import common_part


class Storage:
    """Arrays for every chain's draws, allocated once and handed to xarray without a copy."""

    def __init__(self, job: Job, chains: list[Progress]) -> None:
        self.job, self.progress = job, list(chains)
        self._skipped = 0 if job.keep_tuning else job.tune
        self._shape = (len(chains), job.tune + job.draws - self._skipped)
        self._arrays = {
            f"sample_stats/{name}": np.empty((*self._shape, *shape), dtype)
            for name, (dtype, shape) in job.sampler.columns.dtypes_shapes.items()
        }
        self.done = np.zeros(len(chains), dtype=int)

    @property
    def unfinished(self) -> np.ndarray:
        """Whether each chain has draws to make."""
        return self.done < self.job.tune + self.job.draws

    @property
    def bytes_to_come(self) -> int:
        """A lower bound on the size of the draws still to be stored."""
        row = sum(array[0, 0].nbytes for array in self._arrays.values())
        return int(row * (math.prod(self._shape) - np.maximum(self.done - self._skipped, 0).sum()))

    def add(self, chain: int, segment: Segment) -> None:
        """Store a segment. A checkpoint's may go beyond the draws that are asked for."""
        for first, arrays in segment.pieces:
            start = first - self._skipped
            for key, values in arrays.items():
                if key not in self._arrays:
                    self._arrays[key] = np.empty(self._shape + values.shape[1:], values.dtype)
                room = self._arrays[key][chain, start : start + len(values)]
                room[:] = values[: len(room)]
        self.progress[chain] = segment.progress
        self.done[chain] = min(segment.progress.done, self.job.tune + self.job.draws)

    def last_draws(self) -> list[tuple[np.ndarray, Arrays]]:
        """Return the position and stored values of each chain's latest kept draw."""
        found = []
        for chain in np.flatnonzero(self.done > self.job.tune):
            row = {
                key: a[chain, self.done[chain] - 1 - self._skipped]
                for key, a in self._arrays.items()
            }
            names = self.job.sampler.block.names
            if all(f"posterior/{name}" in row for name in names):
                point = {name: row[f"posterior/{name}"] for name in names}
                found.append((self.job.sampler.block.flatten(point), row))
            elif self.job.sampler.has_xi:
                found.append((row["sample_stats/rb_position"], row))
        return found

    @property
    def lengths(self) -> np.ndarray:
        """Each chain's number of kept draws."""
        return np.maximum(self.done - self.job.tune, 0)

    def complete_part(self, failed: list[int]) -> tuple[np.ndarray, int]:
        """Return the chains to keep and their common number of draws; warn of those left out."""
        sound = np.where(np.isin(np.arange(len(self.done)), failed), 0, self.lengths)
        options = common_part(sound), common_part(self.lengths)
        kept, length = max(options, key=lambda option: len(option[0]) * option[1])
        if behind := sorted(set(range(len(sound))) - {*kept, *failed}):
            warnings.warn(
                f"Chains {behind} are left out, as they had made only {sound[behind].tolist()} "
                "draws. If they were slow because they are in another region, the estimates miss "
                "it and R-hat cannot tell. Sample for longer.",
                UserWarning,
                stacklevel=3,
            )
        return kept, length

    def groups(
        self, chains: np.ndarray, draws: int, seconds: float, coords: Any, dims: Any
    ) -> dict[str, xr.Dataset]:
        """Return the first `draws` of `chains`, with the model's data and coordinates."""
        model, tune = self.job.sampler.block.model, self.job.tune - self._skipped
        model_coords, model_dims = conversion.coords_and_dims_for_inferencedata(model)
        coords, dims = model_coords | (coords or {}), model_dims | (dims or {})
        attrs = {"sampling_time": seconds, "tuning_steps": self.job.tune}
        rows = slice(None) if len(chains) == self._shape[0] else chains
        parts = {"": slice(tune, tune + draws)} | ({"warmup_": slice(tune)} if tune else {})
        groups = {}
        for prefix, part in parts.items():
            for name in ("posterior", "sample_stats", "log_likelihood")[: 2 if prefix else 3]:
                data = {
                    key.removeprefix(f"{name}/"): values[rows, part]
                    for key, values in self._arrays.items()
                    if key.startswith(f"{name}/")
                }
                if data:
                    group = _to_dataset(data, coords, {} if name == "sample_stats" else dims, attrs)
                    origin = int(group["chain"][0])  # ArviZ's data.index_origin
                    groups[prefix + name] = group.assign_coords(chain=origin + chains)
        # PyMC's converter needs some draws to convert, and an empty set will do.
        data = pm.to_inference_data(posterior_predictive={}, model=model, coords=coords, dims=dims)
        for name in ("observed_data", "constant_data"):
            if name in data:
                group = data[name]
                groups[name] = group.to_dataset() if isinstance(group, xr.DataTree) else group
        return groups


def _to_dataset(data: Arrays, coords: Any, dims: Any, attrs: dict[str, Any]) -> xr.Dataset:
    library = "inference_library" if hasattr(conversion, "DataTreeConverter") else "library"
    return conversion.dict_to_dataset(data, coords=coords, dims=dims, attrs=attrs, **{library: pm})
