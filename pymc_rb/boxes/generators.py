"""Giving each copy of a noisy function its own noise.

A copy of a random generator repeats the original's numbers, so all workers would draw the same
ones. A generator that the function only reads, or copies from, must stay as it is. So a generator
is reseeded once a call is seen to have advanced it.
"""

import gc
import pickle
import random
import sys
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np


class Reseeder:
    """Watches the first call, the second, the fourth and so on."""

    def __init__(self, generators: list[Any]) -> None:
        self._generators, self._calls, self._due = generators, 0, 1

    def around(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Make a call."""
        self._calls += 1
        if self._calls < self._due or not self._generators:
            return function(argument)
        self._due, before = 2 * self._calls, list(map(_state, self._generators))
        try:
            return function(argument)
        finally:
            unused = []
            for generator, state in zip(self._generators, before, strict=True):
                if _state(generator) == state:
                    unused.append(generator)
                else:
                    _reseed(generator)
            self._generators = unused

    def __reduce__(self) -> tuple[Any, ...]:
        return Reseeder, ([],)


@cache
def generators_of_process(_pid: int) -> list[Any]:
    """Return all that exist in a process which is a worker and nothing else."""
    return list(filter(_is_free, generators_among(gc.get_objects())))


def _is_free(generator: Any) -> bool:
    """One that another thread was using at the time of a fork stays locked, and would hang us."""
    if not isinstance(generator, np.random.BitGenerator):
        return True
    if is_free := generator.lock.acquire(blocking=False):
        generator.lock.release()
    return is_free


def generators_among(objects: Iterable[Any]) -> list[Any]:
    """Return those of NumPy, PyTorch and the standard library."""
    kinds: Any = np.random.RandomState, np.random.Generator, np.random.BitGenerator, random.Random
    if torch := sys.modules.get("torch"):
        kinds += (torch.Generator,)
    found = {}
    for thing in objects:
        if issubclass(type(thing), kinds) and type(thing) is not random.SystemRandom:
            source = thing.bit_generator if isinstance(thing, np.random.Generator) else thing
            found[id(source)] = source
    return list(found.values())


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator | np.random.RandomState | random.Random):
        return pickle.dumps(generator)
    return generator.get_state().tolist()


def _reseed(generator: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)().state
    else:
        generator.seed()
