"""Lets the `ZarrTrace` stores of earlier releases open.

Such a store holds a pickle of the step's state, which names classes that have moved or gone. They
come back as plain holders of the same fields.
"""

import sys
from collections import namedtuple
from importlib import import_module
from types import ModuleType

_CLASSES: dict[str, dict[str, str | None]] = {
    "sampling": {},
    "sampling.step": {"RBMetropolisState": None},
    "sampling.chain": {"Chain": None, "Stream": None},
    "sampling.kernel": {
        "Limits": "coordinate lower upper wraps",
        "Moves": "step log_q uniform independent",
    },
    "sampling.random_walk": {"Batch": "moves noise target", "Scales": None},
    "sampling.warmup": {"Warmup": None},
    "step": {"RBMetropolisState": None},
    "warmup.plan": {"Plan": None},
    "warmup.search": {"Search": None},
    "warmup.newton": {"Newton": None},
    "warmup.learning": {"Learning": None},
}


def _module_named(name: str) -> ModuleType:
    """Return the module that has this name today, or else an empty one in its place."""
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))


for _name, _classes in _CLASSES.items():
    _module = _module_named(f"pymc_rb.{_name}")
    for _class, _fields in _classes.items():
        _holder = type(_class, (), {}) if _fields is None else namedtuple(_class, _fields)
        _holder.__module__ = _module.__name__
        setattr(_module, _class, _holder)
