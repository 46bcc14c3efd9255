"""Lets a `ZarrTrace` store of record version 1 open.

Such a store holds a pickle of the step's state, which names the modules of this one's place.
Their classes come back as plain holders of the same fields.
"""

import sys
from collections import namedtuple
from types import ModuleType

_CLASSES: dict[str, dict[str, str | None]] = {
    "step": {"RBMetropolisState": None},
    "chain": {"Chain": None, "Stream": None},
    "kernel": {"Limits": "coordinate lower upper wraps", "Moves": "step log_q uniform independent"},
    "random_walk": {"Batch": "moves noise target", "Scales": None},
    "warmup": {"Warmup": None},
}

for _name, _classes in _CLASSES.items():
    _module = sys.modules[f"{__name__}.{_name}"] = ModuleType(f"{__name__}.{_name}")
    for _class, _fields in _classes.items():
        _holder = type(_class, (), {}) if _fields is None else namedtuple(_class, _fields)
        _holder.__module__ = _module.__name__
        setattr(_module, _class, _holder)
