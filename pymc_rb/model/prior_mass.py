"""The mass of a prior that is proper, but that PyMC leaves unnormalised.

A transform that is not the distribution's own, such as `ordered`, can reach only part of its
support. PyMC samples the joint prior cut down to that part. Its mass is the chance that a draw of
the uncut prior lies there, and draws cost no call of the likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType
from scipy import special

from pymc_rb.model.families import has_dims, transform_name
from pymc_rb.model.graphs import has_black_box
from pymc_rb.numerics.pytensor_function import on_black_box

ROUND, MOST_DRAWS = 2000, 200_000
WANTED_ERROR, MOST_ERROR = 0.005, 0.1  # of the log mass: to stop at, and to be of any use


class LogMass(NamedTuple):
    """The log of a mass, and its standard error."""

    value: float
    error: float


def log_mass_within_transforms(model: Any, rvs: list[Any]) -> LogMass | None:
    """Return the joint prior's mass where all these variables' transforms reach, if it is found."""
    # Of n values, 1 draw in n! is in order, which is too few to count. But if their density does
    # not depend on their order, sorted draws serve, and each stands for n! draws.
    parents = set(ancestors([parent for rv in rvs for parent in rv.owner.inputs]))
    sortable = [rv for rv in rvs if rv not in parents and _is_ordered(model, rv)]
    tests = [_is_exchangeable(rv) for rv in sortable]
    if (found := draw_from_prior(model, tests, 100) if tests else []) is None:
        return None
    exchangeable = [rv for rv, same in zip(sortable, found, strict=True) if same.all()]
    reached = [_is_reached(model, rv, rv in exchangeable) for rv in rvs]
    if (draw := _sampler(model, [pt.all(reached)])) is None:
        return None
    hits = draws = 0
    error = math.inf
    while error > WANTED_ERROR and draws < MOST_DRAWS:
        hits, draws = hits + sum(bool(draw()[0]) for _ in range(ROUND)), draws + ROUND
        error = math.sqrt((1 - hits / draws) / hits + 1 / draws**2) if hits else math.inf
        if (hits + 3) * MOST_DRAWS / draws < MOST_ERROR**-2:
            break  # at this rate, all the draws would not do
    if error > MOST_ERROR:
        return None
    shapes = [model.eval_rv_shapes()[rv.name] for rv in exchangeable]
    log_orders = sum(math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1) for shape in shapes)
    return LogMass(math.log(hits / draws) - float(log_orders), error)


def log_mass_of_lkj(rv: Any) -> float:
    """Return that of an LKJ prior on PyMC 5, which adds the constant that it should subtract."""
    has_sd_last = "Cholesky" in type(rv.owner.op).__name__
    parameters = rv.owner.inputs[-3:-1] if has_sd_last else rv.owner.inputs[-2:]
    n, eta = (value.eval(mode="FAST_COMPILE").item() for value in parameters)
    # The integral of det(R)^(eta - 1) over correlation matrices (Lewandowski et al., 2009).
    k = np.arange(1, n)
    shape = eta + (k - 1) / 2
    log_integral = np.sum(k * ((2 * shape - 1) * math.log(2) + special.betaln(shape, shape)))
    added = pm.distributions.multivariate._lkj_normalizing_constant(float(eta), int(n))
    return float(log_integral + added.eval(mode="FAST_COMPILE"))


def draw_from_prior(model: Any, outputs: list[Any], count: int) -> list[np.ndarray] | None:
    """Return seeded draws of graphs of the model's variables, which ignore their transforms."""
    if (draw := _sampler(model, outputs)) is None:
        return None
    return [np.array(column) for column in zip(*(draw() for _ in range(count)), strict=True)]


def _sampler(model: Any, outputs: list[Any]) -> Any:
    """Return a function that draws them, or None if that needs data, a call or an improper draw."""
    if has_black_box(*outputs) or not set(model.observed_RVs).isdisjoint(ancestors(outputs)):
        return None
    # The model's own generators must stay as they are.
    rngs = [root for root in graph_inputs(outputs) if isinstance(root.type, RandomType)]
    copies = {rng: pytensor.shared(np.random.default_rng(0)) for rng in rngs}
    try:
        with on_black_box("ignore"), np.errstate(all="ignore"):
            function = pm.compile([], clone_replace(outputs, copies), random_seed=0)
            function()
    except Exception:  # PyMC has no one way to say that it cannot draw
        return None
    return np.errstate(all="ignore")(function)


def _is_ordered(model: Any, rv: Any) -> bool:
    used = model.rvs_to_transforms[rv]
    last = getattr(used, "transform_list", [used])[-1]
    # After a transform such as the simplex, it is not the values themselves that are in order.
    elementwise = all(
        getattr(earlier, "ndim_supp", 0) == 0
        for earlier in getattr(used, "transform_list", [])[:-1]
    )
    return transform_name(last) == "ordered" and elementwise and not has_dims(rv)


def _is_exchangeable(rv: Any) -> Any:
    """Return whether sorting a draw leaves its density as it is."""
    before, after = (pm.logp(rv, value, warn_rvs=False).sum() for value in (rv, pt.sort(rv)))
    return pt.isclose(before, after, rtol=1e-9)


def _is_reached(model: Any, rv: Any, sort: bool) -> Any:
    """Return whether the transform gives a draw back, after sorting it if that is asked for."""
    transform = model.rvs_to_transforms[rv]
    values = [pt.sort(rv), pt.sort(rv)[..., ::-1]] if sort else [rv]
    found = []
    for value in values:
        back = transform.backward(transform.forward(value, *rv.owner.inputs), *rv.owner.inputs)
        back, value = (v.values if has_dims(v) else v for v in (back, value))
        found.append(pt.isclose(back, value).all())
    return pt.any(found)
