"""Checking `RBMetropolis`'s arguments, and turning them into a sampler."""

import numbers
import warnings
from typing import Any, cast

import numpy as np
from pymc.step_methods import metropolis
from pymc.util import get_value_vars_from_user_vars

from pymc_rb.chain.columns import Columns
from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.sweep_sampler import SweepSampler, sweep_fields
from pymc_rb.earlier_result import earlier_draws
from pymc_rb.model.block import Block, Kind, Point
from pymc_rb.model.density import Density
from pymc_rb.model.elementwise import add_elementwise
from pymc_rb.model.families import family
from pymc_rb.model.prior import ModelPrior
from pymc_rb.moves.base import Move
from pymc_rb.moves.custom import Custom
from pymc_rb.moves.independent import Independent
from pymc_rb.moves.learned import LearnedMove
from pymc_rb.moves.proposals import IndependentProposal, Proposal
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.scales import Scales
from pymc_rb.moves.sweep import LEAST_ELEMENTS, Sweep
from pymc_rb.warmup.pipeline import Pipeline
from pymc_rb.warmup.search.laplace import MOST_HESSIAN

# Each combination of categories wants a map of its own. With 8 indicators in a regression, 6% of
# the learned draws were effective, against 35% with 4.
MOST_LABELS = 5
_OF_NUTS = ("target_accept", "max_treedepth", "nuts", "nuts_sampler", "nuts_sampler_kwargs", "init")


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, or say what was expected of it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(float(value)) and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def checked_k(k: Any) -> float:
    """Return k as a float, which can hold infinity."""
    if isinstance(k, numbers.Real) and k == np.inf:
        return np.inf
    try:
        return float(whole_number("k", k, 0))
    except ValueError:
        raise ValueError(f"k must be a whole number from 0 up, or np.inf; got {k!r}.") from None


def check_flags(**flags: Any) -> None:
    """Refuse any that is not True or False."""
    for name, flag in flags.items():
        if flag not in (True, False):
            raise ValueError(f"RBMetropolis's {name} must be True or False; got {flag!r}.")


def block_of(given: Any, model: Any, point: Point) -> Block:
    """Return the block of some variables, or of their names; by default of all."""
    variables = model.value_vars
    if given is not None:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        known = {variable.name: variable for variable in (*model.value_vars, *model.free_RVs)}
        if unknown := [name for name in listed if isinstance(name, str) and name not in known]:
            free = [rv.name for rv in model.free_RVs]
            raise ValueError(f"The model has no free variable {unknown[0]!r}. Choose from {free}.")
        listed = [known[v] if isinstance(v, str) else v for v in listed]
        variables = get_value_vars_from_user_vars(listed, model)
    if len(set(variables)) < len(variables):
        raise ValueError("vars names a variable twice. List each one once.")
    block = Block(model, variables, point)
    if not block.size:
        raise ValueError(f"{block.names} have no elements, so there is nothing to sample.")
    return block


def refuse_those_of_nuts(names: Any) -> None:
    """Explain the arguments that people bring along from `pm.sample`'s default sampler."""
    if given := [name for name in names if name in _OF_NUTS]:
        raise TypeError(
            f"{given[0]}= belongs to NUTS. RBMetropolis has no trajectories or divergences and "
            "tunes its own steps, so leave it out. For a hard posterior, raise tune= instead."
        )


def exception_classes(given: Any) -> tuple[type[BaseException], ...]:
    """Return `reject_on` as a tuple."""
    classes = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(c, type) and issubclass(c, Exception | SystemExit) for c in classes):
        raise TypeError(
            "reject_on must be an exception class, such as ArithmeticError, or a tuple of them; "
            f"got {given!r}."
        )
    return classes


def merged_compile_kwargs(mode: Any, compile_kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """Return `compile_kwargs` with `mode` among them."""
    merged = dict(compile_kwargs or {})
    if mode is not None:
        if merged.get("mode") not in (None, mode):
            raise ValueError("mode and compile_kwargs['mode'] differ. Give only one of them.")
        merged["mode"] = mode
    return merged


def move(
    block: Block, proposal: Any, S: Any, proposal_dist: Any, scaling: Any, tune: bool, interval: int
) -> Move:
    """Return the random walk, or else bind the user's proposal."""
    if proposal is None:
        return _random_walk(block, S, proposal_dist, scaling, interval if tune else None)
    conflicts = {
        "S": S is not None,
        "proposal_dist": proposal_dist is not None,
        "scaling": bool(np.any(np.asarray(scaling) != 1)),
        "tune_interval": interval != 100,
    }
    if given := [name for name, is_given in conflicts.items() if is_given]:
        raise ValueError(
            f"proposal= replaces the random walk and is never tuned, so {' and '.join(given)} "
            "would have no effect. Give one or the other."
        )
    if isinstance(proposal, IndependentProposal):
        return Independent(proposal.dist, block)
    if isinstance(proposal, Proposal) and not isinstance(proposal, type):
        return Custom(proposal, block)
    raise TypeError(
        "proposal must be an IndependentProposal(dist), or an object with the methods "
        f"propose(x, rng) and logpdf(y, x); got {proposal!r}. PyMC's proposal classes go in "
        "proposal_dist=."
    )


def _random_walk(
    block: Block, S: Any, proposal_dist: Any, scaling: Any, interval: int | None
) -> RandomWalk:
    """Return the walk whose steps are ``scaling * proposal_dist(S)()``, as in `pm.Metropolis`."""
    for variable in block.variables:
        rv = block.model.values_to_rvs[variable]
        if family(rv) == "Dirichlet" and block.transform(variable) is None:
            raise ValueError(
                f"{variable.name!r} has no transform, and a random walk would leave the simplex "
                "without its density noticing. Keep the default transform, or pass a proposal= "
                "that stays on the simplex."
            )
    scaling = _positive_vector("scaling", scaling, block.size)
    S = np.asarray(1.0 if S is None else S, dtype=float)
    if S.ndim == 2:
        root, gaussian = _covariance_root(S, block.size), metropolis.MultivariateNormalProposal
    else:
        S = _positive_vector("S", S, block.size)
        root, gaussian = S, metropolis.NormalProposal  # no matrix, as there may be many labels
    noise = None if proposal_dist in (None, gaussian) else _StandardNoise(proposal_dist, S, root)
    # Either of these describes a step in all coordinates at once, integers included.
    all_joint = proposal_dist is not None or S.ndim == 2
    joint = (block.kinds == Kind.REAL) | all_joint
    if not all_joint and (scaling * S != 1)[block.kinds == Kind.LABEL].any():
        raise ValueError(
            f"{block.names_at(block.kinds == Kind.LABEL)} move by switching category, which has "
            "no scale. Set S and scaling to 1 for them, or for a rounded step in all coordinates "
            "at once pass proposal_dist=pm.step_methods.NormalProposal."
        )
    if S.ndim == 2:
        scales = Scales(scaling[:, None] * root, scaling * np.linalg.norm(root, axis=1))
    else:
        scales = Scales(np.diag((scaling * S)[joint]), scaling * S)
    return LearnedMove(block, joint, scales, noise, interval)


def sampler(
    density: Density, move: Move, k: float, control_variate: bool, pipeline: Pipeline | None
) -> Sampler:
    """Return a sampler whose draw is a sweep if the move has many integers to step one by one."""
    block, sites = density.block, getattr(move, "sites", ())
    if len(sites) < LEAST_ELEMENTS:
        return Sampler(
            block, density, move, Columns(block, pipeline is not None), k, control_variate, pipeline
        )
    groups = add_elementwise(density)
    sweep = Sweep(cast(RandomWalk, move), [group.coordinates for group in groups])
    if not density.compiles:
        warnings.warn(
            f"Each draw is a sweep over {len(sites):,} discrete elements, at about {sweep.cost:,} "
            "calls of the likelihood, and so is each tuning draw. If that is slow, ask for fewer, "
            "or write the terms that hold those elements in PyTensor, outside the black box.",
            UserWarning,
            stacklevel=3,
        )
    columns = Columns(block, False, sweep_fields(block))
    return SweepSampler(block, density, sweep, columns, k, control_variate, pipeline, tuple(groups))


def search_effort(explore: Any) -> float:
    """Return `explore` as a multiple of the default search."""
    if not (isinstance(explore, numbers.Real | np.bool_) and 0 <= float(explore) < np.inf):
        raise ValueError(
            "RBMetropolis's explore must be True or False, or a number from 0 up for that many "
            f"times the search; got {explore!r}."
        )
    return float(explore)


def pipeline(
    move: Move, proposal_dist: Any, effort: float, learn_proposal: bool, earlier: Any
) -> Pipeline | None:
    """Return what warm-up does beyond tuning the walk, which needs the whole model."""
    block = move.block
    if block.others or not (isinstance(move, RandomWalk) and move.adapts and proposal_dist is None):
        if earlier is None:
            return None
        raise ValueError(
            "warm_start needs this step on every variable of the model, with tune=True and no "
            "proposal= or proposal_dist=. Otherwise start from the earlier draws by initvals=."
        )
    # Independent draws would hardly ever keep a fixed total, or get many integers right at once.
    few_integers = np.sum(block.kinds != Kind.REAL) < LEAST_ELEMENTS
    few_integers &= np.sum(block.kinds == Kind.LABEL) <= MOST_LABELS
    learns = bool(learn_proposal and few_integers and Kind.CELL not in block.kinds)
    if not (effort or learns or earlier is not None):
        return None
    if learns and block.size > MOST_HESSIAN:
        warnings.warn(
            f"The model has {block.size:,} parameters, and correlations are measured for up to "
            f"{MOST_HESSIAN}. Unless yours are nearly independent, warm-up may spend over "
            f"{10 * block.size**2:,} calls a chain and still end with a slow random walk. Use NUTS "
            "if there is a gradient, or bound the cost with pymc_rb.sample(max_calls=).",
            UserWarning,
            stacklevel=3,
        )
    earlier = None if earlier is None else earlier_draws(block, earlier)
    return Pipeline(ModelPrior(block, learns), move.scales.site, effort, learns, earlier)


class _StandardNoise:
    """A `proposal_dist`'s deviates with S divided out, so that warm-up can reshape them."""

    def __init__(self, proposal_dist: Any, S: np.ndarray, root: np.ndarray) -> None:
        if proposal_dist is metropolis.MultivariateNormalProposal:
            raise ValueError("MultivariateNormalProposal needs a covariance matrix. Pass it as S.")
        if not callable(proposal_dist) or isinstance(proposal_dist, metropolis.Proposal):
            raise TypeError(
                "proposal_dist must be a class that takes S, like pm.step_methods.CauchyProposal."
            )
        self._deviate, self._inverse = (
            proposal_dist(S),
            np.linalg.inv(root if root.ndim == 2 else np.diag(root)),
        )
        if isinstance(self._deviate, metropolis.PoissonProposal):
            raise ValueError(
                "PoissonProposal is not symmetric and steps on a lattice, so Metropolis would "
                "sample the wrong distribution. Leave proposal_dist out, which suits counts, or "
                "pass proposal= with its density for a Hastings correction."
            )
        drawn = np.size(self._deviate(rng=np.random.default_rng(0)))
        if drawn != len(root):
            raise ValueError(
                f"proposal_dist(S) draws {drawn} numbers but the step's variables have "
                f"{len(root)}. Give S as a vector, unless the class takes a covariance matrix."
            )

    def __call__(self, rng: np.random.Generator, count: int) -> np.ndarray:
        deviates = [self._deviate(rng=rng) for _ in range(count)]
        return np.reshape(deviates, (count, len(self._inverse))) @ self._inverse.T


def _positive_vector(name: str, value: Any, size: int) -> np.ndarray:
    vector = np.asarray(value, dtype=float)
    if vector.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} has shape {vector.shape} but the step's variables have {size} coordinates "
            "as PyMC samples them. Give one number, or one for each."
        )
    if not (np.isfinite(vector) & (vector > 0)).all():
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return np.broadcast_to(vector, size).copy()


def _covariance_root(S: np.ndarray, size: int) -> np.ndarray:
    problem = f"A matrix S must be a symmetric, positive definite {size} x {size} covariance"
    if S.shape != (size, size):
        raise ValueError(f"{problem}; got shape {S.shape}.")
    spread = np.sqrt(np.abs(np.outer(np.diag(S), np.diag(S))))
    if not (np.isfinite(S).all() and (np.abs(S - S.T) <= 1e-6 * spread).all()):
        raise ValueError(f"{problem}; this one is not symmetric and finite.")
    try:
        return np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        raise ValueError(f"{problem}; this one is not positive definite.") from None
