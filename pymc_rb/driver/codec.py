"""A chain's state as a NumPy ``.npz``: its arrays, and JSON for how they fit together.

Only the classes listed here are ever built, so reading runs no code from the file. Their names
and fields are part of the checkpoint's format.
"""

import dataclasses
import io
import json
from typing import Any

import numpy as np

from pymc_rb.approximation.triangular import Maps
from pymc_rb.chain.noise import Noise
from pymc_rb.chain.state import Chain, Stream
from pymc_rb.driver.job import Progress
from pymc_rb.model.block import Limits
from pymc_rb.moves.base import Batch, Moves
from pymc_rb.moves.learned import Learned
from pymc_rb.moves.sweep import Sweeps, SweepTuning
from pymc_rb.moves.walk_tuning import Scales, WalkTuning
from pymc_rb.warmup.learning import Learning
from pymc_rb.warmup.newton import Newton
from pymc_rb.warmup.plan import Plan
from pymc_rb.warmup.search import Search

_CHAIN = Progress, Chain, Stream, Noise, Limits, Batch, Moves, Scales, Learned, Maps, Sweeps
_WARM_UP = WalkTuning, SweepTuning, Plan, Search, Newton, Learning
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_CHAIN, *_WARM_UP)}
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def encode(value: Any) -> bytes:
    """Return the bytes of a file."""
    arrays: list[np.ndarray] = []
    tree, file = json.dumps(_to_tree(value, arrays)), io.BytesIO()
    np.savez(file, *arrays, tree=np.frombuffer(tree.encode(), np.uint8))
    return file.getvalue()


def decode(data: bytes) -> Any:
    """Undo `encode`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return _from_tree(json.loads(arrays["tree"].tobytes()), arrays)


def _to_tree(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a JSON scalar, or [kind, contents]."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return ["array", f"arr_{len(arrays) - 1}"]
    if isinstance(value, np.random.Generator):
        bits: Any = value.bit_generator
        return ["generator", _to_tree([bits.state, bits.seed_seq.state], arrays)]
    if (name := type(value).__name__) in _CLASSES:
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return [name, {key: _to_tree(field, arrays) for key, field in fields.items()}]
    if isinstance(value, dict):
        return ["dict", {key: _to_tree(item, arrays) for key, item in value.items()}]
    if isinstance(value, list | tuple):
        return ["list", [_to_tree(item, arrays) for item in value]]
    return value.item() if isinstance(value, np.generic) else value


def _from_tree(tree: Any, arrays: Any) -> Any:
    if not isinstance(tree, list):
        return tree
    kind, contents = tree
    if kind == "array":
        return arrays[contents]
    if kind == "list":
        return [_from_tree(item, arrays) for item in contents]
    if kind == "generator":
        state, seed = _from_tree(contents, arrays)
        name = _GENERATORS[_GENERATORS.index(state["bit_generator"])]
        bits = getattr(np.random, name)(np.random.SeedSequence(**seed))
        bits.state = state
        return np.random.Generator(bits)
    fields = {key: _from_tree(field, arrays) for key, field in contents.items()}
    return fields if kind == "dict" else _CLASSES[kind](**fields)
