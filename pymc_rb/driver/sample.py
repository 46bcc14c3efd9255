"""`sample`: whole chains without PyMC's cost per draw."""

import inspect
import logging
import os
import time
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import get_default_varnames, get_random_generator
from rich import progress as bars
from threadpoolctl import threadpool_limits

from pymc_rb.arguments import whole_number
from pymc_rb.chain.notices import warn_if_frozen, warn_if_noisy
from pymc_rb.driver.job import Job, Progress, Segment
from pymc_rb.driver.scheduler import run_chains, workers_for
from pymc_rb.driver.storage import Storage
from pymc_rb.model.outputs import Outputs
from pymc_rb.reporting.arviz_versions import from_groups, get_group
from pymc_rb.reporting.attach import add_estimates
from pymc_rb.reporting.table import cost_in_words
from pymc_rb.step import RBMetropolis, sampler_of

_log = logging.getLogger("pymc")
_IDATA_OPTIONS = ("coords", "dims", "include_transformed", "log_likelihood")
_LARGE_RECORD_BYTES = 2**28


class ChainError(RuntimeError):
    """Some chains of `sample` failed.

    Attributes
    ----------
    errors : dict
        Each failed chain's own exception, by chain number. The first is also ``__cause__``.
    idata : InferenceData, DataTree or None
        The result of the other chains.
    """

    def __init__(self, errors: dict[int, Exception], idata: Any) -> None:
        failed = "; ".join(f"chain {i} failed with {e!r}" for i, e in sorted(errors.items()))
        rest = "" if idata is None else " The other chains are in this error's .idata."
        super().__init__(f"In sampling, {failed}.{rest}")
        self.errors, self.idata = errors, idata

    def __reduce__(self) -> tuple[Any, ...]:
        return ChainError, (self.errors, self.idata)


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    model: pm.Model | None = None,
    initvals: Any = None,
    var_names: list[str] | None = None,
    progressbar: bool = True,
    quiet: bool = False,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    return_inferencedata: bool = True,
    mp_ctx: Any = None,
    executor: Executor | None = None,
    step: RBMetropolis | None = None,
    **step_args: Any,
) -> Any:
    """Sample every variable with `RBMetropolis`, and return the result with estimates attached.

    A seed gives the draws of ``pm.sample(step=RBMetropolis())``, whatever `cores` or `executor`
    is. Ctrl-C after tuning returns the draws so far.

    Parameters
    ----------
    draws, tune, chains, cores, random_seed, model, initvals, var_names, progressbar, quiet, \
discard_tuned_samples, compute_convergence_checks
        As for `pm.sample`. Compiled densities run in threads, black boxes in processes.
    idata_kwargs : dict, optional
        May hold "coords", "dims", "include_transformed" and "log_likelihood".
    return_inferencedata : bool
        Must be True.
    mp_ctx : str or context, optional
        Use processes, started this way.
    executor : concurrent.futures.Executor, optional
        Runs the chains instead of `cores`, and is left open. Its workers need this package.
    step : RBMetropolis, optional
        A ready step, to reuse its compiled density or to pass it ``tune=False``.
    **step_args
        Otherwise, the arguments of `RBMetropolis`.

    Raises
    ------
    ChainError
        If chains fail, once the others have finished. It holds their result.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_rb.sample(20_000, k=0, control_variate=False)
    """
    draws, tune = whole_number("draws", draws, 1), whole_number("tune", tune, 0)
    cores = min(4, os.cpu_count() or 1) if cores is None else whole_number("cores", cores, 1)
    chains = max(2, cores) if chains is None else whole_number("chains", chains, 1)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if not return_inferencedata:
        raise ValueError("pymc_rb.sample returns only ArviZ data. Use pm.sample for a MultiTrace.")
    options = idata_kwargs or {}
    if unknown := [key for key in options if key not in _IDATA_OPTIONS]:
        raise ValueError(f"idata_kwargs may hold {_IDATA_OPTIONS}, not {unknown}. Use pm.sample.")
    model = pm.modelcontext(model)
    names = _stored_names(model, var_names, options.get("include_transformed", False))

    # Seeded as pm.sample does, so that the two give the same chains.
    rngs = get_random_generator(random_seed).spawn(chains)
    starters = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=chains
    )
    points = [start(rng.integers(2**30)) for start, rng in zip(starters, rngs, strict=True)]
    step = _whole_step(model, step, step_args, points[0])
    sampler = sampler_of(step)
    block = sampler.block
    sampler.density.refresh()
    outputs = Outputs(block, names, sampler.density.compile_kwargs)
    job = Job(sampler, outputs, block.limits(), tune, draws, not discard_tuned_samples)
    storage = Storage(
        job, [Progress(block.flatten(p), r) for p, r in zip(points, rngs, strict=True)]
    )

    began = time.perf_counter()
    failures = _run(storage, min(cores, chains), executor, mp_ctx, progressbar and not quiet)
    seconds = time.perf_counter() - began
    kept, length = storage.complete_part(list(failures))
    idata = None
    if length:
        for index in kept:
            chain = storage.progress[index].chain
            assert chain is not None
            warn_if_frozen(block, chain)
            warn_if_noisy(chain)
        groups = storage.groups(kept, length, seconds, options.get("coords"), options.get("dims"))
        idata = from_groups(groups)
        if not quiet:
            stats = groups["sample_stats"]
            cost = (
                int(stats["rb_warmup_evaluations"][:, 0].sum()),
                int(stats["rb_evaluations"].sum()),
            )
            took = f"Sampling {len(kept)} chains of {length:_d} draws took {seconds:.1f} s."
            _log.info(f"{took} {cost_in_words(*cost)}")
        try:
            _finish(idata, model, options, compute_convergence_checks and not quiet, cores)
        except Exception as error:  # the draws were paid for
            message = f"The draws are returned, but finishing the result failed with {error!r}."
            warnings.warn(message, UserWarning, stacklevel=2)
    if failures:
        raise ChainError(failures, idata) from failures[min(failures)]
    if idata is None:
        raise KeyboardInterrupt("Sampling was stopped during warm-up, so there are no draws.")
    return idata


def _stored_names(model: Any, var_names: Any, include_transformed: bool) -> list[str]:
    names = [variable.name for variable in model.unobserved_value_vars]
    names = list(get_default_varnames(names, include_transformed))
    if var_names is None:
        return names
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"var_names must be some of {names}; got {var_names!r}.")
    return [name for name in names if name in wanted]


def _whole_step(model: Any, step: Any, step_args: dict[str, Any], point: Any) -> RBMetropolis:
    known = inspect.signature(RBMetropolis.__init__).parameters
    if unknown := [name for name in step_args if name not in known or name == "rng"]:
        raise TypeError(f"pymc_rb.sample takes no {unknown}. Use pm.sample(step=RBMetropolis()).")
    if step is None:
        step = RBMetropolis(model=model, **{"initial_point": point, **step_args})
    elif step_args:
        raise ValueError(f"{list(step_args)} would have no effect beside step=. Give them to it.")
    if not isinstance(step, RBMetropolis) or set(step.vars) != set(model.value_vars):
        raise ValueError(
            "pymc_rb.sample runs one RBMetropolis on every variable of the model. To combine "
            "steps, use pm.sample(step=[...])."
        )
    return step


def _run(
    storage: Storage, cores: int, executor: Executor | None, mp_ctx: Any, show: bool
) -> dict[int, Exception]:
    """Fill `storage` until the chains end or the user interrupts; return the failures."""
    job, failures = storage.job, dict[int, Exception]()
    length = job.tune + job.draws
    columns = *bars.Progress.get_default_columns(), bars.MofNCompleteColumn()
    bar = bars.Progress(*columns, disable=not show)
    task = bar.add_task("Tuning" if job.tune else "Sampling", total=length * len(storage.done))

    def on_segment(chain: int, segment: Segment) -> None:
        storage.add(chain, segment)
        phase = "Tuning" if np.any(storage.done < job.tune) else "Sampling"
        bar.update(task, completed=int(storage.done.sum()), description=phase)

    def on_failure(chain: int, error: Exception) -> None:
        failures[chain] = error
        _log.error(f"Chain {chain} failed with {error!r}. Any others go on.")

    try:
        if show:
            bar.start()
        with workers_for(job, cores, executor, mp_ctx) as workers:
            run_chains(workers, storage.progress, length, on_segment, on_failure)
    except KeyboardInterrupt:
        _log.warning("Sampling was interrupted.")
    finally:
        if show:
            bar.stop()
    return failures


def _finish(idata: Any, model: Any, options: dict[str, Any], check: bool, cores: int) -> None:
    """Attach the estimates and run PyMC's checks, side by side if there is a second core."""
    # PyMC's checks need a free variable, which var_names may have left out.
    check = check and any(variable.name in idata["posterior"] for variable in model.free_RVs)
    unchanging = from_groups(
        {name: get_group(idata, name) for name in ("posterior", "sample_stats")}
    )
    # The matrices are small, so BLAS threads would only spin on the other core.
    with threadpool_limits(limits=1), ThreadPoolExecutor(1) as pool:
        checks: Future = pool.submit(
            lambda: run_convergence_checks(unchanging, model) if check else []
        )
        # Side by side, their temporaries add up to more than a large result itself. The checks
        # read only free variables, so theirs grow with the record, not with Deterministics.
        if cores == 1 or get_group(idata, "sample_stats").nbytes > _LARGE_RECORD_BYTES:
            checks.result()
        add_estimates(idata)
    log_warnings(checks.result())
    if wanted := options.get("log_likelihood"):
        names = None if wanted is True else wanted
        pm.compute_log_likelihood(idata, var_names=names, model=model, progressbar=False)
