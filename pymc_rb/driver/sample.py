"""`sample`: whole chains without PyMC's cost per draw."""

import os
import time
import warnings
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.util import get_random_generator

from pymc_rb.chain.sampler import Sampler
from pymc_rb.driver import settings as arguments
from pymc_rb.driver.checkpoint.resuming import resume, sizing_for
from pymc_rb.driver.checkpoint.store import Checkpoint
from pymc_rb.driver.failures import ChainError
from pymc_rb.driver.finishing import finish, report
from pymc_rb.driver.run.display import Bar, progress_bar
from pymc_rb.driver.run.scheduler import Scheduler
from pymc_rb.driver.run.sharing import warm_up_together
from pymc_rb.driver.run.stopping import run_to
from pymc_rb.driver.tasks.goal import Goal, Sizing
from pymc_rb.driver.tasks.job import Job, Progress
from pymc_rb.driver.tasks.storage import Labels, Storage
from pymc_rb.driver.tasks.timeouts import report_interrupt, warn_of_timeouts
from pymc_rb.driver.workers.pool import workers_for
from pymc_rb.model.density import Density
from pymc_rb.model.outputs import Outputs
from pymc_rb.results.arviz_versions import from_groups
from pymc_rb.step.metropolis import RBMetropolis, sampler_of
from pymc_rb.step.options import whole_number

DEFAULT_CHAINS = 4  # not set by the cores, so that a script gives the same draws on any machine


def sample(
    draws: int | None = None,
    *,
    ess: float | None = None,
    max_calls: int | None = None,
    tune: int | None = None,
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
    checkpoint: str | os.PathLike[str] | None = None,
    call_timeout: float | None = None,
    **step_args: Any,
) -> Any:
    """Sample every variable with `RBMetropolis`, and return the result with estimates attached.

    A seed gives the same result whatever `cores` or `executor` is: without `ess` and `max_calls`,
    the draws of ``pm.sample(step=RBMetropolis())``. Ctrl-C after tuning returns the draws so far.

    Parameters
    ----------
    draws, tune, chains, cores, random_seed, model, initvals, var_names, progressbar, quiet, \
discard_tuned_samples, compute_convergence_checks
        As for `pm.sample`; `draws` and `tune` default to 1,000, and `chains` to 4. Compiled
        densities run in threads, black boxes in processes. With a slow likelihood, more `cores`
        than `chains` help.
    ess : float, optional
        In place of `draws`: stop once each stored variable's mean and 5% tails have this many
        effective draws, and the chains pass the diagnostics. All chains then share one warm-up,
        which is sized to this.
    max_calls : int, optional
        Never evaluate the likelihood at more points than this, warm-up included. Without `ess` or
        `draws` it is spent. The warm-up is shared, and you are warned if the budget was too small.
    idata_kwargs : dict, optional
        May hold "coords", "dims", "include_transformed", "log_likelihood" and "log_prior". The last
        two are True, a name or a list of names, and may name Potentials.
    return_inferencedata : bool
        Must be True.
    mp_ctx : str or context, optional
        Use processes, started this way.
    executor : concurrent.futures.Executor, optional
        Does the work instead of `cores`, and is left open. Its workers need this package.
    step : RBMetropolis, optional
        A ready step, to reuse its compiled density or to pass it ``tune=False``.
    checkpoint : str or path, optional
        A file to save the run in as it goes. The same call again continues it, with the draws of
        an unbroken run, and a larger `draws`, `ess` or `max_calls` lengthens it. Another model or
        settings are refused.
    call_timeout : float, optional
        Seconds after which a call of the likelihood is ended, with any programs that it started.
        Its point is rejected and reported. That truncates the posterior where calls are so slow.
    **step_args
        Otherwise, the arguments of `RBMetropolis`.

    Raises
    ------
    ChainError
        If chains fail, once the others have finished. It holds the draws so far.

    Examples
    --------
    >>> with model:
    ...     idata = pymc_rb.sample(ess=400, checkpoint="fit.sqlite")
    """
    goal = arguments.goal_of(draws, ess, max_calls)
    tune = None if tune is None else whole_number("tune", tune, 0)
    chains = None if chains is None else whole_number("chains", chains, 1)
    cores = None if cores is None else whole_number("cores", cores, 1)
    arguments.check_workers(call_timeout, executor)
    options = arguments.idata_options(idata_kwargs, return_inferencedata)
    model = pm.modelcontext(model)
    names = arguments.stored_names(model, var_names, options.get("include_transformed", False))

    terms, labels = arguments.pointwise_terms(model, options), Labels.of(model, options)

    with ExitStack() as stack:
        saved = None if checkpoint is None else stack.enter_context(closing(Checkpoint(checkpoint)))
        if saved is not None and saved.settings is not None:
            chains = chains or saved.settings["chains"]
        chains = chains or DEFAULT_CHAINS
        cores = cores or min(4, os.cpu_count() or 1, chains)
        # Seeded as pm.sample does, so that the two give the same chains.
        rngs = get_random_generator(random_seed).spawn(chains)
        starters = make_initial_point_fns_per_chain(
            model=model, overrides=initvals, jitter_rvs=set(), chains=chains
        )
        points = [start(rng.integers(2**30)) for start, rng in zip(starters, rngs, strict=True)]
        sampler = sampler_of(arguments.whole_step(model, step, step_args, points[0]))
        starts = list(map(sampler.block.flatten, points))
        sizing, outgrown = Sizing.of(goal, sampler, tune, chains), False
        if saved is not None:
            sizing, outgrown = sizing_for(saved, sizing, tune)
        sampler, outputs = _with_outputs(
            sizing.applied_to(sampler, starts), points[0], names, terms
        )
        settings = sizing.tune, not discard_tuned_samples, starts[0], goal.max_calls < np.inf
        job = Job(sampler, outputs, sampler.block.limits(), *settings)
        storage = Storage(job, list(map(Progress, starts, rngs)))
        storage.aim(0 if goal.is_open_ended else int(goal.draws))

        began, interrupted_at = time.perf_counter(), ""
        if saved is not None:
            storage = resume(saved, storage, random_seed is not None, labels, sizing, outgrown)
        workers = stack.enter_context(workers_for(job, cores, executor, mp_ctx, call_timeout))
        bar = stack.enter_context(progress_bar(storage, progressbar and not quiet))
        scheduler = Scheduler(storage, workers, saved, bar.show)
        try:
            _run(goal, sizing, storage, scheduler, saved, bar)
        except KeyboardInterrupt as interrupt:
            interrupted_at = report_interrupt(interrupt, scheduler.running, job.sampler.density)
        with suppress(OSError):  # the draws are still to be returned
            if saved is not None:
                saved.flush(unless_within=0.0)
    seconds = time.perf_counter() - began
    warn_of_timeouts(storage.progress)

    failures, idata = scheduler.failures, None
    kept, length = storage.complete_part(list(failures))
    if length:
        idata = from_groups(storage.groups(kept, length, seconds, labels))
        report(storage, kept, idata["sample_stats"], quiet)
        try:
            # With `ess`, the same diagnostics have already decided when to stop.
            check = compute_convergence_checks and not quiet and ess is None
            finish(idata, model, check)
        except Exception as error:  # the draws were paid for
            message = f"The draws are returned, but finishing the result failed with {error!r}."
            warnings.warn(message, UserWarning, stacklevel=2)
    if failures:
        partial = {
            chain: from_groups(storage.groups(np.array([chain]), made, seconds, labels))
            for chain, made in enumerate(storage.lengths.tolist())
            if made > length * (chain in kept)
        }
        raise ChainError(failures, idata, partial) from failures[min(failures)]
    if idata is None:
        raise KeyboardInterrupt(
            f"Sampling was stopped during warm-up, so there are no draws. {interrupted_at}".strip()
        )
    return idata


def _run(
    goal: Goal, sizing: Sizing, storage: Storage, scheduler: Scheduler, saved: Any, bar: Bar
) -> None:
    if sizing.shared_calls:
        warm_up_together(storage, scheduler, saved)
    if scheduler.failures:
        return
    if goal.is_open_ended:
        run_to(goal, storage, scheduler, bar.show_precision)
    else:
        storage.aim(int(goal.draws))
        scheduler.run()


def _with_outputs(
    sampler: Sampler, point: Any, names: list[str], terms: dict[str, list[Any]]
) -> tuple[Sampler, Outputs]:
    block, density = sampler.block, sampler.density
    density.refresh()
    outputs = Outputs(density, names, terms)
    if outputs.by_products:
        settings = density.compile_kwargs, density.reject_on, outputs.by_products
        sampler = replace(sampler, density=Density(block, point, *settings))
    return sampler, outputs
