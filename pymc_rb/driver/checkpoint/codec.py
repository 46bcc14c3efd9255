"""A chain's state as a NumPy ``.npz``: named arrays, and JSON for how they fit together.

Only the classes listed here are ever built, so reading runs no code from the file. Their names
and fields are part of the checkpoint's format. A warm-up is stored as its seed and its pool alone.
"""

import dataclasses
import io
import json
import re
from typing import Any

import numpy as np

from pymc_rb.approximation.triangular import Maps
from pymc_rb.chain.noise import Noise
from pymc_rb.chain.state import Chain, Stream
from pymc_rb.driver.checkpoint.migration import RETIRED_CLASSES, migrated
from pymc_rb.driver.tasks.job import Progress
from pymc_rb.model.block import Limits
from pymc_rb.moves.base import Batch, Moves
from pymc_rb.moves.learned import Learned, LearnedProposal
from pymc_rb.moves.scales import Scales
from pymc_rb.moves.sweep import Sweeps, SweepTuning
from pymc_rb.moves.walk_tuning import WalkTuning
from pymc_rb.warmup.pipeline import Warmup
from pymc_rb.warmup.sweep_starts import SweepStarts

_CHAIN = Progress, Chain, Stream, Noise, Limits, Batch, Moves, Sweeps
_TUNED = Scales, Learned, LearnedProposal, Maps, WalkTuning, SweepTuning, SweepStarts
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_CHAIN, *_TUNED)}
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def encode(value: Any) -> bytes:
    """Return the bytes of a file."""
    arrays: dict[str, Any] = {}
    tree, file = json.dumps(_to_tree(value, arrays, "")), io.BytesIO()
    np.savez(file, **arrays, tree=np.frombuffer(tree.encode(), np.uint8))
    return file.getvalue()


def decode(data: bytes) -> Any:
    """Undo `encode`."""
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return _from_tree(json.loads(arrays["tree"].tobytes()), arrays)


def _to_tree(value: Any, arrays: dict[str, Any], path: str) -> Any:
    """Return a JSON scalar, or [kind, contents]. An array is named by its `path`."""
    kind = type(value).__name__
    if isinstance(value, np.ndarray):
        name = f"{len(arrays)}" + re.sub(r"[^\w.]", "_", path)[:100]  # keys are the user's text
        arrays[name] = value
        return ["array", name]
    if isinstance(value, np.random.Generator):
        bits: Any = value.bit_generator
        return ["generator", _to_tree([bits.state, bits.seed_seq.state], arrays, path)]
    if isinstance(value, Warmup):
        fields = value.arrays()
    elif kind in _CLASSES:
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
    elif isinstance(value, dict):
        kind, fields = "dict", value
    elif isinstance(value, list | tuple):
        return ["list", [_to_tree(item, arrays, path) for item in value]]
    else:
        return value.item() if isinstance(value, np.generic) else value
    return [kind, {key: _to_tree(item, arrays, f"{path}.{key}") for key, item in fields.items()}]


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
    if kind in ("dict", *RETIRED_CLASSES):
        return fields
    if kind == "Warmup":
        return Warmup(*fields.values())
    current = migrated(kind, fields)
    return None if current is None else _CLASSES[kind](**current)
