"""The variables to store, for draws of which most have only the emulators' outputs."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_rb.chain.audited_sampler import AuditedSampler
from pymc_rb.chain.state import Chain
from pymc_rb.model.outputs import Arrays, Outputs
from pymc_rb.stored.record import misfit_field, stat_name

Real = Callable[[np.ndarray], Sequence[np.ndarray]]


def misfit_keys(outputs: Outputs) -> dict[str, str]:
    """Return the statistic for the error of each stored array that depends on a box."""
    if outputs.make_calls:
        raise ValueError(
            "A Deterministic has a black box of its own, which exact=False would call at every "
            "draw. Leave it out with var_names=, and compute it for some draws afterwards."
        )
    names = {key: key.removeprefix("posterior/").replace("/", ":") for key in outputs.of_boxes}
    return {key: f"sample_stats/{stat_name(misfit_field(name))}" for key, name in names.items()}


def emulated_arrays(
    outputs: Outputs,
    sampler: AuditedSampler,
    chain: Chain,
    positions: np.ndarray,
    is_real: np.ndarray,
    real: Real,
) -> Arrays:
    """Return them, with the real values where there are any, and there the emulated ones' error."""

    def emulated(points: np.ndarray) -> Arrays:
        own = sampler.emulated_outputs(chain, points) if outputs.need_outputs else []
        by_point = dict(zip((x.tobytes() for x in points), own, strict=False))
        return outputs(points, lambda x: by_point[x.tobytes()])

    arrays, keys = emulated(positions), misfit_keys(outputs)
    arrays |= {name: np.zeros(len(positions)) for name in keys.values()}
    if keys and is_real.any():
        found, usual = outputs(positions[is_real], real), emulated(chain.tuned.spare_replicas)
        for key, name in keys.items():
            error = np.abs(1.0 * found[key] - arrays[key][is_real])
            scale = usual[key].std(axis=0) + 1e-6 * np.abs(found[key]) + 1e-300
            arrays[name][is_real] = np.nan_to_num(error / scale).reshape(len(error), -1).max(axis=1)
            arrays[key][is_real] = found[key]
    return arrays
