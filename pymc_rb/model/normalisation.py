"""Finding the parts of a model whose density need not integrate to 1, for the evidence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

from pymc_rb.model.families import core_op, family, has_dims, transform_name, uniform_range
from pymc_rb.model.graphs import has_black_box

_IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")
# These only stretch a support, so the density is as normalised without them.
_OPTIONAL = ("log", "logodds", "interval")
_UNBOUNDED = (
    "NormalRV",
    "StudentTRV",
    "CauchyRV",
    "LaplaceRV",
    "LogisticRV",
    "GumbelRV",
    "MvNormalRV",
)


def doubtful_parts(model: Any) -> Iterator[tuple[str, str]]:
    """Yield a reason, which is a key of `record.DOUBTS`, with each variable's name."""
    for rv in model.free_RVs:
        if reason := _reason(model, rv):
            yield reason, rv.name
    for potential in model.potentials:
        if not has_black_box(potential):  # which is taken for the likelihood
            yield "potential", potential.name


def _reason(model: Any, rv: Any) -> str | None:
    others = {other for other in model.basic_RVs if other is not rv}
    parts = [v for v in ancestors([rv], blockers=others) if v.owner and v not in others]
    kinds = {base.__name__ for part in parts for base in type(core_op(part)).__mro__}
    if not kinds.isdisjoint(_IMPROPER):
        return "improper"
    if pm.__version__.startswith("5.") and any("LKJ" in kind for kind in kinds):
        return "lkj"
    if "CustomDistRV" in kinds:
        return "custom"
    return None if _keeps_mass(model, rv, model.rvs_to_transforms.get(rv)) else "transform"


def _keeps_mass(model: Any, rv: Any, used: Any) -> bool:
    """Return whether the transform is the distribution's own. Another may cut its support."""
    if transform_name(used) == "circular" and family(rv) == "Uniform":
        return all(
            np.allclose(*ends)
            for ends in zip(uniform_range(rv, model), (-np.pi, np.pi), strict=True)
        )
    if has_dims(rv):  # which keeps no list of defaults
        return used is None or type(core_op(rv)).__name__ not in _UNBOUNDED
    default = _default_transform(rv.owner.op, rv)
    if used is None:
        return default is None or transform_name(default) in _OPTIONAL
    # An interval's ends are functions, which only their code can tell apart.
    ends = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (used, default)]
    return type(used) is type(default) and ends[0] is ends[1]
