"""Limiting BLAS for our own arithmetic, and never around a user's likelihood."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit binds a whole process, so the first thread in sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.limiter: Any = None


_limits: dict[int, _Limit] = {}  # by process, as a fork may copy the lock held


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS on one thread. The matrices are small, and a seed must give one result."""
    limit = _limits.setdefault(os.getpid(), _Limit())
    with limit.lock:
        if not limit.holders:
            limit.limiter = _thread_pools().limit(limits=1)
        limit.holders += 1
    try:
        yield
    finally:
        with limit.lock:
            limit.holders -= 1
            if not limit.holders:
                limit.limiter.restore_original_limits()
