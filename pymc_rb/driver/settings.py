"""Checking `sample`'s arguments."""

import inspect
import multiprocessing
import numbers
import os
import secrets
import warnings
from concurrent.futures import Executor
from importlib.metadata import version
from typing import Any

import numpy as np
from pymc.util import get_default_varnames

from pymc_rb.driver.run.workers import WorkerOptions
from pymc_rb.driver.tasks.goal import Goal
from pymc_rb.step.metropolis import RBMetropolis
from pymc_rb.step.options import refuse_those_of_nuts, whole_number

_IDATA_OPTIONS = ("coords", "dims", "include_transformed", "log_likelihood", "log_prior")


def goal_of(draws: Any, ess: Any, max_calls: Any) -> Goal:
    """Return when to stop."""
    if ess is not None and draws is not None:
        raise ValueError(
            "ess= takes the place of draws. Give one, and max_calls= to bound the cost."
        )
    is_number = isinstance(ess, numbers.Real) and not isinstance(ess, bool)
    if ess is not None and not (is_number and 0 < ess < np.inf):
        raise ValueError(f"ess must be a positive number, such as 400; got {ess!r}.")
    if draws is None and ess is None and max_calls is None:
        draws = 1000
    return Goal(
        np.inf if ess is None else float(ess),
        np.inf if max_calls is None else whole_number("max_calls", max_calls, 1),
        np.inf if draws is None else whole_number("draws", draws, 1),
    )


def seed_to_use(given: Any, saved: dict[str, Any] | None) -> Any:
    """Return the user's seed, or else a checkpoint's, or else a new one that can be reported."""
    if given is not None:
        return given
    return secrets.randbits(62) if saved is None else saved.get("chosen seed")


def origin(seed: Any) -> dict[str, Any]:
    """Return the attributes by which a result can be cited and made again."""
    attrs: dict[str, Any] = {"pymc_rb_version": version("pymc-rb")}
    values = np.asarray(seed)
    if values.dtype.kind in "iu":  # a Generator has no seed to report
        attrs["random_seed"] = values if values.ndim else int(values)
    elif isinstance(seed, int):  # too long for netCDF's integers
        attrs["random_seed"] = str(seed)
    return attrs


def worker_options(
    cores: Any, executor: Any, mp_ctx: Any, call_timeout: Any, chains: int
) -> WorkerOptions:
    """Return where the work is to be done."""
    _check_workers(call_timeout, executor)
    if isinstance(mp_ctx, str | None):
        forks = mp_ctx == "fork"
        multiprocessing.get_context(mp_ctx or "spawn")  # which refuses a method that is not there
    else:
        forks = mp_ctx.get_start_method() == "fork"
    cores = min(4, os.cpu_count() or 1, chains) if cores is None else cores
    return WorkerOptions(whole_number("cores", cores, 1), executor, forks, call_timeout)


def _check_workers(seconds: Any, executor: Executor | None) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if seconds is None:
        return
    if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and float(seconds) > 0):
        raise ValueError(f"call_timeout must be a positive number of seconds; got {seconds!r}.")
    if executor is not None:
        raise ValueError(
            "An executor's calls cannot be ended, so call_timeout needs cores= in its place. Or "
            "time the call within the likelihood, as by subprocess.run(..., timeout=), and pass "
            "reject_on=subprocess.TimeoutExpired."
        )


def idata_options(idata_kwargs: Any, return_inferencedata: bool) -> dict[str, Any]:
    """Return `idata_kwargs` as a dict."""
    if not return_inferencedata:
        raise ValueError("pymc_rb.sample returns only ArviZ data. Use pm.sample for a MultiTrace.")
    options = idata_kwargs or {}
    if unknown := [key for key in options if key not in _IDATA_OPTIONS]:
        raise ValueError(f"idata_kwargs may hold {_IDATA_OPTIONS}, not {unknown}. Use pm.sample.")
    return options


def pointwise_terms(model: Any, options: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the variables and Potentials of the groups ``log_likelihood`` and ``log_prior``."""
    potentials = [potential.name for potential in model.potentials]
    if options.get("log_likelihood") is True and (potentials or not model.observed_RVs):
        warnings.warn(
            f"log_likelihood=True stores observed variables, and leaves out the Potentials "
            f"{potentials}, which may be priors. To store one, name it, as in "
            'idata_kwargs={"log_likelihood": ["fit"]}. LOO needs a value per observation.',
            UserWarning,
            stacklevel=3,
        )
    usual = {"log_likelihood": model.observed_RVs, "log_prior": model.free_RVs}
    return {
        group: _chosen_terms(group, options.get(group), variables, model.potentials)
        for group, variables in usual.items()
    }


def _chosen_terms(group: str, wanted: Any, variables: Any, potentials: Any) -> list[Any]:
    if wanted is None or isinstance(wanted, bool | np.bool_):
        return list(variables) if wanted else []
    terms = {term.name: term for term in (*variables, *potentials)}
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not set(names) <= set(terms):
        raise ValueError(f"{group} must be True or some of {list(terms)}; got {names}.")
    return [terms[name] for name in names]


def stored_names(model: Any, var_names: Any, include_transformed: bool) -> list[str]:
    """Return the variables of the group ``posterior``."""
    names = [variable.name for variable in model.unobserved_value_vars]
    names = list(get_default_varnames(names, include_transformed))
    if var_names is None:
        return names
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if not wanted or not set(wanted) <= set(names):
        raise ValueError(f"var_names must be some of {names}; got {var_names!r}.")
    return [name for name in names if name in wanted]


def whole_step(model: Any, step: Any, step_args: dict[str, Any], point: Any) -> RBMetropolis:
    """Return the step that samples every variable."""
    refuse_those_of_nuts(step_args)
    known = inspect.signature(RBMetropolis.__init__).parameters
    if unknown := [name for name in step_args if name not in known or name == "rng"]:
        raise TypeError(
            f"pymc_rb.sample takes no {unknown}. Check the spelling. Use "
            "pm.sample(step=RBMetropolis()) for pm.sample's other arguments."
        )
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
