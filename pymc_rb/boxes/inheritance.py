"""What a copy of a likelihood in a worker takes over from the original, and must not.

Random generators would give every worker the same noise. The threads of JAX or of a pool are not
copied by a fork at all, so a call waits for them for ever.
"""

import gc
import multiprocessing.pool
import os
import pickle
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable

MOST_OBJECTS = 50_000
LONGEST_CONTAINER = 1000  # a longer one is data
_WELL_KNOWN = {
    *sys.stdlib_module_names,
    *("numpy", "scipy", "pandas", "xarray", "numba", "pytensor", "pymc", "pymc_rb"),
}
_JAX_PACKAGES = "jax", "jaxlib"
JAX, POOL = "JAX", "a pool of workers that was made earlier"


def reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield what the roots hold and the globals that the user's code names, the nearest first.

    The user's code is all that is not installed, and the first installed package that turns up.
    """
    queue, seen, home = deque(roots), dict[int, Any](), None
    while queue and len(seen) < MOST_OBJECTS:
        if id(thing := queue.popleft()) not in seen:
            seen[id(thing)] = thing
            yield thing
            package = _package(thing)
            known = package in _WELL_KNOWN
            home = home or (None if known else package)
            file = str(vars(sys.modules.get(package, sys)).get("__file__"))
            queue.extend(_parts(thing, not known and (package == home or "-packages" not in file)))


def _package(thing: Any) -> str:
    if isinstance(thing, ModuleType):
        return vars(thing).get("__name__", "").partition(".")[0]
    owner = thing if issubclass(type(thing), FunctionType | type) else type(thing)
    return str(owner.__module__).partition(".")[0]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _parts(thing: Any, is_users: bool) -> list[Any]:
    kind, package = type(thing), _package(thing)
    if issubclass(kind, ModuleType | Variable | Apply | FrameType) or package in _JAX_PACKAGES:
        return []
    if issubclass(kind, FunctionType | type) and not is_users:
        # Of a library's code it is enough to know whether it is built on JAX.
        module = None if package in _WELL_KNOWN else sys.modules.get(thing.__module__)
        imported = [v for v in vars(module).values() if type(v) is ModuleType] if module else []
        return [*imported, getattr(thing, "__closure__", None)]
    if kind is FunctionType:
        names = set(_names(thing.__code__))
        found = [thing.__globals__[name] for name in names if name in thing.__globals__]
        modules = [vars(m) for m in found if type(m) is ModuleType and _package(m) != "sys"]
        found += [module[name] for module in modules for name in names if name in module]
        return [*found, thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
    if issubclass(kind, type):
        return [*vars(thing).values(), *thing.__bases__]
    if kind in (list, tuple, dict, set) and len(thing) > LONGEST_CONTAINER:
        return []
    if kind is dict and "__builtins__" in thing:  # all of a module's globals, used or not
        return []
    return [] if package in ("numba", "logging") else [*gc.get_referents(thing), kind]


def lost_in_a_fork(ops: Iterable[Any]) -> str | None:
    """Return JAX or POOL if the Ops use one that is already running."""
    backends = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    for thing in reachable(ops):
        if backends and _package(thing) in _JAX_PACKAGES:
            return JAX
        if issubclass(type(thing), ThreadPoolExecutor) and not thing._threads:
            continue
        if issubclass(type(thing), multiprocessing.pool.Pool | Executor):
            return POOL
    return None


def fork_refusal(cause: str) -> str:
    """Return the message for a fork that would hang."""
    remedy = 'Pass mp_ctx="spawn"' if cause == JAX else "Make the pool inside the function"
    return (
        f"The likelihood uses {cause}, whose threads a forked worker lacks, so it would hang. "
        f"{remedy}, or sample with cores=1 and no call_timeout."
    )


class Inheritance:
    """Watches a density's calls once it finds itself copied, by a fork or by pickling."""

    def __init__(self, ops: list[Any]) -> None:
        self.ops = ops
        self._pid: int | None = os.getpid()
        self._calls = self._due = 0
        self._generators: list[Any] = []

    def settle(self) -> None:
        """Look over a new copy."""
        if self._pid != os.getpid():
            if self._pid is not None and (cause := lost_in_a_fork(self.ops)):
                raise RuntimeError(fork_refusal(cause))
            self._pid, self._calls, self._due = os.getpid(), 0, 1
            self._generators = _generators(self.ops)

    def is_due(self) -> bool:
        """Count a call, and return whether to watch it: the first, second, fourth and so on."""
        self.settle()
        self._calls += 1
        return self._calls == self._due

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Reseed the generators that a call draws from. One that it only copies stays as it is."""
        self._due *= 2
        before = list(map(_state, self._generators))
        try:
            yield
        finally:
            for generator, state in zip(list(self._generators), before, strict=True):
                if _state(generator) != state:
                    self._generators = [g for g in self._generators if g is not generator]
                    _reseed(generator)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pid": None, "_generators": []}


def _generators(ops: list[Any]) -> list[Any]:
    modules = [m for m in list(sys.modules.values()) if type(m) is ModuleType]
    candidates = [*reachable(ops), *(v for m in modules for v in list(vars(m).values()))]
    kinds: Any = np.random.RandomState, np.random.Generator, np.random.BitGenerator, random.Random
    if torch := sys.modules.get("torch"):
        kinds += (torch.Generator,)
    found = (
        c for c in candidates if issubclass(type(c), kinds) and type(c) is not random.SystemRandom
    )
    sources = (c.bit_generator if isinstance(c, np.random.Generator) else c for c in found)
    return list({id(source): source for source in sources}.values())


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator | np.random.RandomState | random.Random):
        return pickle.dumps(generator)
    return generator.get_state().tolist()


def _reseed(generator: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)().state
    else:
        generator.seed()
