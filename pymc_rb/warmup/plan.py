"""Spreading a warm-up of uneven pieces over tuning draws, whose number PyMC 5 does not tell.

Each tuning draw grants some evaluations, and pieces of work are done while any are left. So
`tune` is a ceiling: once there is nothing more to learn, the remaining draws cost nothing. The
chain is left usable after every piece.
"""

from dataclasses import dataclass

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_rb.chain.sampler import Sampler
from pymc_rb.chain.state import Chain
from pymc_rb.model.prior_starts import PriorStarts
from pymc_rb.warmup.learning import Learning
from pymc_rb.warmup.search import Search, pick_by_mass

# A draw grants max(LEAST_SIZE, d) evaluations times a factor. The factor is larger at first, so
# that a short warm-up still gets through the search.
LEAST_SIZE, EARLY_DRAWS, EARLY_FACTOR, LATE_FACTOR = 10, 100, 4.0, 1.2
WALK_BUDGET = 1000  # per coordinate; by then a walk is tuned, and no proposal is coming
MOST_WAVES = 4
MANY_MODES = 3  # a search that found so many has probably missed some


@dataclass
class Plan(DataClassState):
    """How far one chain's warm-up has got."""

    rng: np.random.Generator
    search: Search
    learning: Learning | None = None
    finished: bool = False
    credit: float = 0.0
    draws: int = 0


@dataclass(frozen=True)
class Planner:
    """What a warm-up is to do: search from `starts` if there are any, and learn if `learns`."""

    starts: PriorStarts | None
    learns: bool

    def begin(self, chain: Chain) -> Plan:
        """Return a new chain's plan."""
        return Plan(np.random.default_rng(chain.seed), Search(chain.x))

    def advance(self, sampler: Sampler, chain: Chain, count: int) -> int:
        """Do the next tuning draw's work; return 1, plus the idle draws after it, up to `count`."""
        plan, size = chain.plan, max(LEAST_SIZE, sampler.block.size)
        for made in range(count):
            if plan.finished:
                return count
            grant = size * (EARLY_FACTOR if plan.draws < EARLY_DRAWS else LATE_FACTOR)
            if made and (plan.credit + grant > 0 or chain.plan is None):
                return made
            plan.credit, plan.draws = plan.credit + grant, plan.draws + 1
            while plan.credit > 0 and chain.plan is not None and not plan.finished:
                before = chain.unrecorded_evaluations
                self._work(sampler, chain, plan)
                # Proposals that are rejected unseen must use up credit too.
                plan.credit -= max(chain.unrecorded_evaluations - before, size)
        return count

    def _work(self, sampler: Sampler, chain: Chain, plan: Plan) -> None:
        sampler.probe_noise(chain, chain.warmup_evaluations + chain.unrecorded_evaluations)
        if plan.learning is not None:
            spent = chain.warmup_evaluations + chain.unrecorded_evaluations
            walking = chain.learned is None and plan.learning.maps is None
            if walking and spent > WALK_BUDGET * max(LEAST_SIZE, len(chain.x)):
                plan.learning, plan.finished = None, True
            elif plan.learning.work(sampler, chain, plan.rng):
                many = plan.learning.modes >= MANY_MODES
                plan.finished = not (plan.search.grew and many and plan.search.waves < MOST_WAVES)
                plan.learning = None
            return
        modes = plan.search.work(sampler, chain, plan.rng, self.starts)
        if modes and plan.search.waves > 1 and not plan.search.grew:
            plan.finished = True
        elif modes and self.learns:
            plan.learning = Learning.begin(modes)
        elif modes:
            climber = pick_by_mass(modes, plan.rng)  # a walk stays in one
            chain.stand_with(climber)
            chain.tuning, chain.plan = climber.tuning, None
