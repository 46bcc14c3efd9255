"""Compiling our own array code."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import register_jitable

inlined = register_jitable(forceinline=True)
"""For helpers of compiled code. A real call would count a reference to each array that it takes."""


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, free of the GIL and if possible kept on disk.

    Numba checks its cache against the function's own file alone, though the machine code also
    holds helpers and constants from other files. So the name under which it is cached includes a
    digest of the whole package, and an upgrade can never run stale code.
    """
    renamed = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    renamed.__qualname__ = f"{function.__name__}_{_source_digest()}"
    try:
        return numba.njit(renamed, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(renamed, nogil=True, error_model="numpy")


@cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
