"""Choosing how to start workers, so that the likelihood still runs in them."""

import multiprocessing
import warnings
from typing import Any

from pymc_rb.boxes.inheritance import JAX, fork_refusal, lost_in_a_fork


def context_for(ops: list[Any], mp_ctx: Any, needed: bool) -> Any:
    """Return a multiprocessing context, or None to do without workers unless they are `needed`."""
    context = mp_ctx
    if mp_ctx is None or isinstance(mp_ctx, str):
        context = multiprocessing.get_context(mp_ctx)
    cause = lost_in_a_fork(ops) if context.get_start_method() == "fork" else None
    if cause is None:
        return context
    if mp_ctx is None and cause == JAX:
        return multiprocessing.get_context("spawn")
    if mp_ctx is not None or needed:
        raise ValueError(fork_refusal(cause))
    warnings.warn(
        f"The likelihood uses {cause}, which no other process can use. So its calls are made "
        "here, one at a time. If it is thread-safe, executor=ThreadPoolExecutor(n) makes more.",
        UserWarning,
        stacklevel=2,
    )
    return None
