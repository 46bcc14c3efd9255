"""The parts of a model whose density does not integrate to 1, for the evidence."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_rb.model.families import core_op, family, has_dims, transform_name, uniform_range
from pymc_rb.model.graphs import data_behind, has_black_box
from pymc_rb.model.prior_mass import (
    LogMass,
    draw_from_prior,
    log_mass_of_lkj,
    log_mass_within_transforms,
)
from pymc_rb.numerics.angles import wrapped

EXACTLY_ONE = LogMass(0.0, 1e-12)  # not an error of 0, which Zarr 2 would read as missing
ANGLE_DRAWS = 4000
MOST_DISTORTION = 0.05  # of the distribution function of an angle's prior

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


class Normalisation:
    """The variables whose prior's mass is found, and the `doubts` about parts where it cannot be.

    Each doubt is a reason, which is a key of `record.DOUBTS`, by the name of a variable.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self.doubts = {rv.name: reason for rv in model.free_RVs if (reason := _reason(model, rv))}
        for potential in model.potentials:
            if not has_black_box(potential):  # which is taken for the likelihood
                self.doubts[potential.name] = "potential"
        self._lkj = [rv for rv in self._doubted("lkj") if "LKJ" in type(rv.owner.op).__name__]
        self._cut = [rv for rv in self._doubted("transform") if model.rvs_to_transforms.get(rv)]
        self._data, self._masses = data_behind(self._cut), dict[bytes, LogMass]()
        if np.isnan(self.log_mass().value):
            self._cut, self._masses = [], {}
        self.renormalised = [rv.name for rv in self._lkj + self._cut]
        for name in self.renormalised:
            del self.doubts[name]

    def log_mass(self) -> LogMass:
        """Return the prior's under the current data: NaN if it can no longer be found."""
        data = b"".join(variable.get_value(borrow=True).tobytes() for variable in self._data)
        if data not in self._masses:
            cut = log_mass_within_transforms(self._model, self._cut) if self._cut else EXACTLY_ONE
            value, error = cut or (np.nan, np.nan)
            self._masses[data] = LogMass(value + sum(map(log_mass_of_lkj, self._lkj)), error)
        return self._masses[data]

    def _doubted(self, reason: str) -> list[Any]:
        return [rv for rv in self._model.free_RVs if self.doubts.get(rv.name) == reason]


def refuse_cut_angles(model: Any, rvs: list[Any]) -> None:
    """Refuse a prior of an angle that is not the same once it is cut to the range -pi to pi."""
    for rv in rvs:
        transform = model.rvs_to_transforms.get(rv)
        if transform_name(transform) != "circular" or _keeps_mass(model, rv, transform):
            continue
        if (
            found := draw_from_prior(model, [rv.values if has_dims(rv) else rv], ANGLE_DRAWS)
        ) is None:
            continue
        for angles in found[0].reshape(ANGLE_DRAWS, -1).T:
            seen = angles[np.abs(angles) <= np.pi]
            chance = 2 / np.sqrt(max(len(seen), 1))  # what so few draws may differ by
            if len(seen) < ANGLE_DRAWS / 20 or (
                stats.ks_2samp(seen, wrapped(angles), method="asymp").statistic
                > MOST_DISTORTION + chance
            ):
                raise ValueError(
                    f"PyMC's circular transform covers only -pi to pi, and about "
                    f"{1 - len(seen) / ANGLE_DRAWS:.0%} of the prior of {rv.name!r} lies outside "
                    "that range, where it would never be sampled. Give the angle a prior from -pi "
                    "to pi, such as pm.Uniform(name, -np.pi, np.pi) or pm.VonMises. For values "
                    "from 0 to 2 pi, add a pm.Deterministic of angle % (2 * np.pi)."
                )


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
