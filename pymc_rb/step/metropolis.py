"""`RBMetropolis`, the step for `pm.sample`."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import StepMethodState
from pymc.util import get_random_generator

from pymc_rb.chain.sampler import Sampler
from pymc_rb.model.block import Point
from pymc_rb.model.density import Density
from pymc_rb.moves.from_arguments import move_for
from pymc_rb.moves.proposals import IndependentProposal, Proposal
from pymc_rb.step import options
from pymc_rb.step.assembly import pipeline_for, sampler_for, warn_of_costs, with_emulation
from pymc_rb.step.stepper import ChainState, Stepper


@dataclass(kw_only=True)
class RBMetropolisState(StepMethodState):
    """The step's ``sampling_state``."""

    tune: bool
    run: dict[str, Any]


class RBMetropolis(pm.Metropolis):
    """Metropolis that records what `pymc_rb.summary` needs for far more precise estimates.

    With ten or more discrete elements, a draw is a sweep over all of them. Otherwise it is one
    proposal for all of `vars`.

    Parameters
    ----------
    vars : list, optional
        The variables to sample, or their names; by default all. `S`, `scaling` and `proposal`
        follow this order.
    k : int or np.inf, default 2
        How many of a sojourn's accept-or-reject decisions the weight xi averages out. 0 costs
        no extra evaluations. It never changes the draws.
    control_variate : bool, default True
        Spend one more evaluation per accepted value on alpha0, which ``method="rb_cv"`` needs.
    proposal : IndependentProposal or Proposal, optional
        Replaces the random walk. It works on the variables' own scale and is not tuned.
    S : array, optional
        The walk's standard deviations (a vector) or covariance (a matrix), on the transformed
        scale that PyMC samples.
    proposal_dist : class, optional
        One of PyMC's proposal classes, or one like them; Gaussian by default. Each deviate
        gets a random sign, so the walk is symmetric.
    scaling : float or array, default 1
        Multiplies the walk's steps.
    tune : bool, default True
        Learn scales and covariance in warm-up. If False the proposal stays exactly as given.
    tune_interval : int, default 100
        The most proposals between adjustments, after the first 100 tuning draws.
    model, mode, rng, initial_point, compile_kwargs
        As for `pm.Metropolis`. With a mode other than Numba's the kernel runs interpreted.
    blocked : bool, default True
        Must be True: xi needs one joint proposal per draw.
    learn_proposal : bool, default True
        If the step owns a whole model with at most a few discrete elements, warm-up fits an
        independent proposal, which then makes most of the moves. False gives the tuned walk alone.
    explore : bool or float, default True
        If the step owns a whole model, warm-up searches the prior for modes. A number buys that
        many times the search. False ascends from the given start alone: to save calls where there
        is one mode, or to keep one labelling of a mixture.
    reject_on : exception class or tuple of them, optional
        Where the density raises one of these, the proposal is rejected. That cuts the region out
        of the posterior, so you are told how often it happened. In `pymc_rb.sample`,
        ``ChildProcessError`` stands for a call that ends its process.
    warm_start : InferenceData or DataTree, optional
        Any sampler's earlier result for the same variables. If its draws still fit, warm-up
        learns the proposal from them. It still searches for other modes, unless `explore` is False.
    emulate : bool, default True
        If the black boxes return curves, warm-up fits emulators of them, and a gradient sampler on
        the emulated model makes the proposals. The real boxes accept or reject each one, so the
        draws are exact. False saves the time of that fit, if a call takes under a millisecond.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(5000, step=RBMetropolis())
    >>> pymc_rb.summary(idata)
    """

    name = "rb_metropolis"
    default_blocked = True
    _state_class = RBMetropolisState

    def __new__(cls, *args: Any, **kwargs: Any) -> "RBMetropolis":
        if kwargs.get("blocked") not in (None, True):
            raise ValueError(
                "blocked=False cannot be honoured: xi needs one joint proposal per draw. Leave it "
                "out, or make one RBMetropolis for each variable."
            )
        options.refuse_those_of_nuts(kwargs)
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Any = None,
        *,
        k: float = 2,
        control_variate: bool = True,
        proposal: IndependentProposal | Proposal | None = None,
        S: Any = None,
        proposal_dist: Any = None,
        scaling: Any = 1.0,
        tune: bool = True,
        tune_interval: int = 100,
        model: pm.Model | None = None,
        mode: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        learn_proposal: bool = True,
        explore: float = True,
        reject_on: type[BaseException] | tuple[type[BaseException], ...] = (),
        warm_start: Any = None,
        emulate: bool = True,
    ) -> None:
        k, reject_on = options.checked_k(k), options.exception_classes(reject_on)
        tune_interval = options.whole_number("tune_interval", tune_interval, 1)
        options.check_flags(
            control_variate=control_variate,
            tune=tune,
            learn_proposal=learn_proposal,
            emulate=emulate,
        )
        effort = options.search_effort(explore)
        compile_kwargs = options.merged_compile_kwargs(mode, compile_kwargs)
        model = pm.modelcontext(model)
        point = initial_point or model.initial_point()
        block = options.block_of(vars, model, point)
        move = move_for(block, proposal, S, proposal_dist, scaling, tune, tune_interval)
        density = Density(block, point, compile_kwargs, reject_on)
        pipeline = pipeline_for(move, proposal_dist, effort, learn_proposal, warm_start)
        pipeline = with_emulation(pipeline, density, emulate)
        warn_of_costs(density, pipeline)
        sampler = sampler_for(density, move, k, bool(control_variate), pipeline)
        sampler.columns.declare(self)
        # pm.Metropolis.__init__ would compile a second density, which nothing here calls.
        ArrayStepShared.__init__(self, block.variables, {}, blocked=True, rng=rng)
        self.tune, self._stepper = bool(tune), Stepper(sampler)
        sampler.compile()

    def set_rng(self, rng: Any) -> None:
        """Start a new chain (PyMC 5)."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a new chain of known length (PyMC 6)."""
        self.set_rng(rng)
        self.tune = tune > 0
        self._stepper.state.draws_left = draws

    def reset_tuning(self) -> None:
        """Forget the chain and all that it has learnt."""
        self._stepper.reset()

    @property
    def sampling_state(self) -> RBMetropolisState:
        """All that is needed to continue the chain, draws made ahead included."""
        own = {"rng": self.rng, "tune": self.tune, "run": vars(self._stepper.state)}
        return RBMetropolisState(var_names=list(self.var_names), **deepcopy(own))

    @sampling_state.setter
    def sampling_state(self, state: RBMetropolisState) -> None:
        if not isinstance(state, RBMetropolisState) or state.var_names != list(self.var_names):
            raise ValueError(
                f"This is not the state of an RBMetropolis for {list(self.var_names)}. Restore it "
                "into a step made like the one that saved it, by the same release of pymc_rb."
            )
        state = deepcopy(state)
        self.rng, self.tune, self._stepper.state = state.rng, state.tune, ChainState(**state.run)
        self._stepper.sampler.density.refresh()
        self._stepper.sampler.evaluator.forget()

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Return the next point and its row of the record."""
        point, statistics = self._stepper.step(point, self.rng, self.tune)
        return point, [statistics]

    def astep(self, q0: Any) -> Any:
        """Refuse `pm.Metropolis`'s element-wise update, which would write no record."""
        raise TypeError("RBMetropolis moves whole points. Call step(point) instead of astep.")

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        """Show a running acceptance rate, as one proposal's is mostly near 0 or 1."""
        rate, seen = 0.0, 0

        def update(statistics: dict[str, Any]) -> dict[str, float]:
            nonlocal rate, seen
            seen += 1
            rate += (statistics["accept"] - rate) / min(seen, 200)
            return {"accept_rate": rate, "scaling": statistics["scaling"]}

        return (update,)


def sampler_of(step: RBMetropolis) -> Sampler:
    """Return the sampler behind a step, for the other front end."""
    return step._stepper.sampler
