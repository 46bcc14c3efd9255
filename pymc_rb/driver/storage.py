"""Collecting the driver's segments into the groups that `pm.sample` returns."""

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
        self._variables: Arrays = {}
        self._statistics = {
            name: np.empty((*self._shape, *shape), dtype)
            for name, (dtype, shape) in job.sampler.columns.dtypes_shapes.items()
        }
        self.done = np.zeros(len(chains), dtype=int)

    def add(self, chain: int, segment: Segment) -> None:
        """Store a segment."""
        for first, variables, statistics in segment.pieces:
            start = first - self._skipped
            for arrays, new in ((self._variables, variables), (self._statistics, statistics)):
                for name, values in new.items():
                    if name not in arrays:
                        arrays[name] = np.empty(self._shape + values.shape[1:], values.dtype)
                    arrays[name][chain, start : start + len(values)] = values
        self.progress[chain], self.done[chain] = segment.progress, segment.progress.done

    def complete_part(self, failed: list[int]) -> tuple[np.ndarray, int]:
        """Return the chains to keep and their common number of draws; warn of those left out."""
        lengths = np.maximum(self.done - self.job.tune, 0)
        lengths[failed] = 0
        kept, length = common_part(lengths)
        if behind := sorted(set(range(len(lengths))) - {*kept, *failed}):
            warnings.warn(
                f"Chains {behind} are left out, as they had made only {lengths[behind].tolist()} "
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
            for name, arrays in (
                ("posterior", self._variables),
                ("sample_stats", self._statistics),
            ):
                data = {key: values[rows, part] for key, values in arrays.items()}
                group = _to_dataset(data, coords, dims if name == "posterior" else {}, attrs)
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
