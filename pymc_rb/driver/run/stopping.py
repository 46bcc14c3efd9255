"""Running chains until a precision is reached or a budget is spent.

The draws come in a few growing stages, and the precision is judged only after each. Stopping at the
first dip of a noisy error estimate would make the error bars too small. Each stage's length follows
from the draws before it alone, so it is the same for any workers, and after a restart.
"""

import logging
import math
from collections.abc import Callable

import numpy as np

from pymc_rb.chain.notices import reports_of
from pymc_rb.driver.errors import OutOfCalls
from pymc_rb.driver.run.going_back import go_back_if_needed
from pymc_rb.driver.run.scheduler import Scheduler
from pymc_rb.driver.tasks.goal import Goal, calls_that_would_do, cheaper_way
from pymc_rb.driver.tasks.storage import Storage
from pymc_rb.results.arviz_versions import from_groups
from pymc_rb.results.precision import Precision, precision_of
from pymc_rb.stored.record import FELL_SHORT
from pymc_rb.warmup.status import CALLS_FOR_AUDIT

FIRST_DRAWS, LEAST_PER_CHAIN = 800, 50  # the first is about the least to pass the diagnostics
# The worst of many noisy errors overstates the shortfall, and calibration gains more as draws
# grow. So a stage grows by only this power of it.
CAUTION, LEAST_GROWTH, MOST_GROWTH = 0.55, 1.2, 2.5
# A target is given up once the draws are this many times it, and ten times more have not halved
# the shortfall; or when they would no longer fit in memory.
PATIENCE, MOST_BYTES = 150, 2**32
FAR_OFF = 30  # a shortfall that the user should hear of at once
LEAST_STAGE = 4  # draws; what is left of a budget after that is not spent

_log = logging.getLogger("pymc")


def run_to(
    goal: Goal, storage: Storage, scheduler: Scheduler, show: Callable[[Precision], None]
) -> None:
    """Fill the storage. If it falls short, its attributes say why."""
    while _went_back(goal, storage, scheduler, show) and not scheduler.failures:
        pass


def _went_back(
    goal: Goal, storage: Storage, scheduler: Scheduler, show: Callable[[Precision], None]
) -> bool:
    """Run stages to the end, or until the chains have gone back to warm-up and lost their draws."""
    chains, draws, history = len(storage.progress), 0, list[tuple[int, Precision]]()
    first = max(FIRST_DRAWS, CALLS_FOR_AUDIT * storage.job.sampler.draws_per_call)
    wanted = int(min(max(first // chains, LEAST_PER_CHAIN), goal.draws))
    if not _advance(goal, storage, scheduler, 0):
        return False
    while (aim := min(wanted, draws + _affordable(goal, storage, draws))) > draws:
        if not _advance(goal, storage, scheduler, aim):
            break
        if (draws := aim) < wanted:
            continue
        if go_back_if_needed(goal, storage, scheduler, draws):
            return True
        if goal.ess == math.inf:
            wanted = int(min(MOST_GROWTH * draws, goal.draws))
            continue
        history.append((draws, precision := _precision(goal, storage, draws)))
        show(precision)
        if precision.shortfall <= 1:
            return False
        wanted = int(draws * np.clip(precision.shortfall**CAUTION, LEAST_GROWTH, MOST_GROWTH))
        if why := _hopeless(history, goal.ess / chains, wanted * storage.bytes_per_draw):
            storage.attrs[FELL_SHORT] = f"ess={goal.ess:g} was given up, as {why}: {precision}."
            return False
        if precision.shortfall > FAR_OFF:
            advice = " To bound its cost, pass max_calls=." if goal.max_calls == math.inf else ""
            _log.warning(
                f"After {storage.calls(draws):,} calls, {precision}. The run may need "
                f"{precision.shortfall:.0f} times as many draws, or more.{advice}"
            )
    _end_by_budget(goal, storage, scheduler, draws)
    return False


def _advance(goal: Goal, storage: Storage, scheduler: Scheduler, draws: int) -> bool:
    """Bring the chains to so many draws. Return whether some got there, within the budget."""
    chains, to_come = len(storage.progress), np.maximum(draws - storage.lengths, 0)
    paid_ahead = sum(len(p.chain.paid_ahead) for p in storage.progress if p.chain)
    # Workers may by then have evaluated every proposal of the stage ahead of its chain.
    left = goal.spendable(chains) - storage.calls() - paid_ahead
    if storage.job.sampler.is_exact:
        left -= to_come.sum()
    storage.aim(draws, left / chains)
    scheduler.run()
    failures = scheduler.failures.values()
    return len(failures) < chains and not any(isinstance(e, OutOfCalls) for e in failures)


def _affordable(goal: Goal, storage: Storage, draws: int) -> int:
    """Return how many more draws each chain can make with little risk to the budget."""
    if goal.max_calls == math.inf:
        return 2**62
    chains, spent = len(storage.progress), storage.calls(draws)
    if not storage.job.sampler.is_exact:
        return storage.job.sampler.draws_per_call * int((goal.spendable(chains) - spent) / chains)
    each: float = storage.job.sampler.calls_per_tuning_draw
    if storage.job.sampler.has_xi:  # which makes the cost of a draw vary
        each = (spent - storage.calls(0) + 3 * 20) / (chains * draws + 20)
    count = int((goal.spendable(chains) - spent) / chains / (2 * each + 1))
    return count if count >= LEAST_STAGE else 0


def _precision(goal: Goal, storage: Storage, draws: int) -> Precision:
    chains = np.flatnonzero(storage.lengths >= draws)
    return precision_of(from_groups(storage.draws_of(chains, draws)), goal.ess)


def _hopeless(history: list[tuple[int, Precision]], ess: float, next_bytes: int) -> str | None:
    draws, now = history[-1]
    earlier = [precision.shortfall for then, precision in history if then <= draws / 10]
    if draws > PATIENCE * max(ess, history[0][0] / 2) and not now.shortfall < min(earlier) / 2:
        return "ten times the draws did not bring it nearer"
    return "more draws would not fit in memory" if next_bytes > MOST_BYTES else None


def _end_by_budget(goal: Goal, storage: Storage, scheduler: Scheduler, draws: int) -> None:
    """Keep the last whole stage, which does not depend on where a chain was stopped."""
    failures = scheduler.failures
    if any(not isinstance(error, OutOfCalls) for error in failures.values()):
        return
    sampler = storage.job.sampler
    reports = reports_of([own.chain for own in storage.progress if own.chain])
    if not draws:
        failures[0] = OutOfCalls(calls_that_would_do(sampler, reports))
        return
    failures.clear()
    storage.draws = draws
    if draws < goal.draws:
        precision = _precision(goal, storage, draws)
        if precision.shortfall > 1:
            storage.attrs[FELL_SHORT] = (
                f"max_calls={goal.max_calls:,.0f} ran out too soon: {precision}. Allow more; with "
                f"a checkpoint, the same call then goes on.{cheaper_way(sampler, reports)}"
            )
