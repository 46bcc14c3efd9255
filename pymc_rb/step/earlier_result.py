"""Reading the result that `warm_start=` is given."""

from typing import Any

import numpy as np
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_rb.model.block import Block
from pymc_rb.model.graphs import compile_for
from pymc_rb.model.prior import ModelPrior
from pymc_rb.results.arviz_versions import get_group, group_names
from pymc_rb.results.reading import SAMPLE_DIMS, in_draw_order, select_like
from pymc_rb.stored import record
from pymc_rb.warmup.search.warm_start import Earlier

MOST_DRAWS = 4000  # a longer result is thinned to so many


def earlier_draws(block: Block, prior: ModelPrior, idata: Any) -> Earlier:
    """Return its draws as the block samples them, but for those that its bounds rule out.

    Variables that it lacks, or has in another shape, are drawn from their prior.
    """
    try:
        groups = group_names(idata)
    except TypeError:
        groups = []
    if "posterior" not in groups:
        raise TypeError(
            "warm_start must be the result of an earlier run, with a posterior group; got "
            f"{type(idata).__name__}. Load a saved one first, as by arviz.from_netcdf."
        )
    posterior = in_draw_order(get_group(idata, "posterior"), "warm_start's posterior")
    stats = get_group(idata, "sample_stats") if "sample_stats" in groups else None
    shared = _shared_variables(block, posterior)
    rvs = [block.model.values_to_rvs[block.variables[index]] for index in shared]
    every = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // MOST_DRAWS)
    columns = [posterior[rv.name].transpose(*SAMPLE_DIMS, ...).values[:, ::every] for rv in rvs]
    columns = [values.reshape(-1, *values.shape[2:]) for values in columns]
    start = block.flatten(block.model.initial_point(0))
    draws = prior.draw(np.random.default_rng(0), len(columns[0]), start)
    draws[:, np.r_[*(block.slices[index] for index in shared)]] = _as_sampled(block, rvs, columns)
    kept = np.isfinite(draws).all(axis=1) & block.limits().contain(draws)
    logp = _log_densities(posterior, stats)[:, ::every].ravel()
    return Earlier(
        draws[kept], logp[kept] if len(shared) == len(block.variables) else np.nan * logp[kept]
    )


def _log_densities(posterior: Any, stats: Any) -> np.ndarray:
    """Return those that the sampler stored for its draws, or NaN."""
    for name in (record.stat_name("logp"), "lp"):
        stored = stats is not None and name in stats and stats[name].dims == SAMPLE_DIMS
        if stored and (found := select_like(stats[[name]], posterior)) is not None:
            return found[name].values
    return np.full([posterior.sizes[dim] for dim in SAMPLE_DIMS], np.nan)


def _shared_variables(block: Block, posterior: Any) -> list[int]:
    """Return which of the block's variables it has, with all that their bounds depend on."""
    model, shapes = block.model, block.model.eval_rv_shapes()
    rvs = [model.values_to_rvs[variable] for variable in block.variables]
    lacking = {
        rv
        for rv in rvs
        if rv.name not in posterior.data_vars
        or posterior[rv.name].shape[2:] != tuple(shapes[rv.name])
    }

    def is_known(rv: Any) -> bool:
        transform = model.rvs_to_transforms.get(rv)
        graphs = [] if transform is None else [transform.forward(rv.type(), *rv.owner.inputs)]
        return rv not in lacking and lacking.isdisjoint(ancestors(graphs))

    if not (shared := [index for index, rv in enumerate(rvs) if is_known(rv)]):
        here = {rv.name: tuple(map(int, shapes[rv.name])) for rv in rvs}
        there = {name: values.shape[2:] for name, values in posterior.data_vars.items()}
        raise ValueError(
            f"warm_start shares no variable with this model. It has {there}, and the model has "
            f"{here}. Leave it out to search afresh."
        )
    return shared


def _as_sampled(block: Block, rvs: list[Any], columns: list[np.ndarray]) -> np.ndarray:
    """Apply the model's present transforms, whose bounds may depend on other variables."""
    inputs, outputs = [rv.type() for rv in rvs], []
    for rv, value in zip(rvs, inputs, strict=True):
        transform = block.model.rvs_to_transforms.get(rv)
        outputs.append(value if transform is None else transform.forward(value, *rv.owner.inputs))
    outputs = graph_replace(outputs, dict(zip(rvs, inputs, strict=True)), strict=False)
    forward = compile_for(block.model, inputs, outputs, mode="FAST_COMPILE")
    columns = [values.astype(rv.dtype) for values, rv in zip(columns, rvs, strict=True)]
    with np.errstate(all="ignore"):
        rows = (forward(*(values[i, ...] for values in columns)) for i in range(len(columns[0])))
        return np.array([np.concatenate([np.ravel(v) for v in row], dtype=float) for row in rows])
