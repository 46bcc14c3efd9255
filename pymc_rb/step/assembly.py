"""Choosing the warm-up and the kind of sampler that suit a step's variables."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pymc_rb.chain.columns import Columns
from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.sweep_sampler import SweepSampler, sweep_fields
from pymc_rb.model.block import Kind
from pymc_rb.model.density import Density
from pymc_rb.model.elementwise import add_elementwise
from pymc_rb.model.evaluator import Evaluator
from pymc_rb.model.prior import ModelPrior
from pymc_rb.model.remainder import Remainders, obstacle
from pymc_rb.moves.base import Move
from pymc_rb.moves.emulated import Emulated, EmulatedMove
from pymc_rb.moves.learned import Learned, LearnedMove
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.moves.sweep import LEAST_ELEMENTS, Sweep
from pymc_rb.step.earlier_result import earlier_draws
from pymc_rb.stored.report import Emulation
from pymc_rb.warmup.course import Pipeline
from pymc_rb.warmup.emulation.earlier_solves import counts_of
from pymc_rb.warmup.search.laplace import MOST_HESSIAN

# Each combination of categories wants a map of its own. With 8 indicators in a regression, 6% of
# the learned draws were effective, against 35% with 4.
MOST_LABELS = 5
_IMPUTED = "_unobserved"  # how PyMC ends the name of a variable that stands for gaps in the data


def pipeline_for(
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
    prior = ModelPrior(block, learns)
    earlier = None if earlier is None else earlier_draws(block, prior, earlier)
    return Pipeline(prior, move.scales.site, effort, learns, earlier)


def with_emulation(pipeline: Pipeline | None, density: Density, emulate: bool) -> Pipeline | None:
    """Return one that emulates the boxes if the model allows it, or that says why it does not."""
    if pipeline is None or density.cut is None or not density.boxes:
        return pipeline
    why_not = obstacle(density.cut)
    if why_not is None and not (emulate and pipeline.learns):
        why_not = Emulation.TURNED_OFF
    if why_not is not None:
        return replace(pipeline, emulation=why_not)
    density.cut.interpret()
    return replace(pipeline, remainders=Remainders(density.cut), kept=counts_of(density.boxes))


def warn_of_costs(density: Density, pipeline: Pipeline | None) -> None:
    """Say before sampling if the model is of a kind that takes very many calls."""
    block = density.block
    if pipeline and pipeline.learns and not pipeline.remainders and block.size > MOST_HESSIAN:
        warnings.warn(
            f"The model has {block.size:,} parameters, and correlations are measured for up to "
            f"{MOST_HESSIAN}. Unless yours are nearly independent, warm-up may spend over "
            f"{10 * block.size**2:,} calls a chain and still end with a slow random walk. Use NUTS "
            "if there is a gradient, or bound the cost with pymc_rb.sample(max_calls=).",
            UserWarning,
            stacklevel=3,
        )
    integers = block.names_at(block.kinds != Kind.REAL)
    imputed = [name.removesuffix(_IMPUTED) for name in integers if name.endswith(_IMPUTED)]
    if imputed and density.boxes:
        warnings.warn(
            f"PyMC imputes the gaps in {imputed} as discrete variables, which rules out an "
            "emulator and can take tens of times more calls of the black box. Leave those entries "
            "out of the data and of the curve. Unless something else depends on them, the "
            "posterior is the same.",
            UserWarning,
            stacklevel=3,
        )


def sampler_for(
    density: Density, move: Move, k: float, control_variate: bool, pipeline: Pipeline | None
) -> Sampler:
    """Return a sampler whose draw is a sweep if the move has many integers to step one by one."""
    block, sites = density.block, getattr(move, "sites", ())
    evaluator = Evaluator.of(density)
    if len(sites) < LEAST_ELEMENTS:
        walk, learnt = cast(RandomWalk, move), dict[type, Move]()
        if pipeline is not None:
            learnt[Learned] = LearnedMove(walk)
        if pipeline is not None and pipeline.remainders is not None:
            learnt[Emulated] = EmulatedMove(walk, pipeline.remainders)
        columns = Columns(block, pipeline is not None)
        return Sampler(
            block, evaluator, move, columns, k, control_variate, pipeline, learnt_moves=learnt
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
    return SweepSampler(
        block, evaluator, sweep, columns, k, control_variate, pipeline, groups=tuple(groups)
    )
