"""Warnings, so that precise weights never hide chains that cannot be trusted."""

import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from pymc_rb.estimation.calibration.weights import Calibration
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.independent.importance import tail_index_of
from pymc_rb.estimation.methods import Run, balance
from pymc_rb.numerics.importance_weights import kish
from pymc_rb.results import emulated
from pymc_rb.results.draws import Columns, Draws, element_labels
from pymc_rb.results.failure_warnings import exceptions_in_words, nans_in_words
from pymc_rb.results.naming import constant_elements, coordinate_label, listed, unmoved
from pymc_rb.results.warmup_report import MATTERS, doubts, modes_kept_apart
from pymc_rb.stored.report import Reason

# As Vehtari et al. (2021) advise.
MAX_R_HAT = 1.01
MIN_ESS = 400
MIN_BALANCE = 0.6  # Kish's effective share of the draws, after calibration over before
# The usual limit on the tail index of importance weights, and the share of time beyond their
# truncation at which the benchmarks' error bars begin to lean on their allowance.
MAX_TAIL_INDEX, MAX_MISSED = 0.7, 0.005
# For `reweight`. Above that tail index, the weights have no variance for an error bar to rest on.
LEAST_REWEIGHTED_ESS, MAX_RATIO_TAIL_INDEX = 100, 0.5

Worst = tuple[float, Callable[[], str]]


class ReliabilityWarning(UserWarning):
    """The chains or the weights give reason to doubt an estimate and its error bar."""


def warn_if_unreliable(draws: Draws, method: str, results: dict[str, Columns]) -> None:
    """Check the sampled coordinates, the weights used, and the results' own diagnostics."""
    problems = [
        *draws.fell_short,
        *doubts(draws.reports),
        *_modes(draws, method),
        *_mixing(draws, results),
        *_proposals(draws),
        *_reweighting(draws),
        *(emulated.doubts(draws.stats, draws.run.audit, draws.data) if draws.run.audit else ()),
    ]
    counted = draws.data.drop_vars(draws.pairs if results and method != "plain" else [])
    if results and (constant := constant_elements(counted)):
        problems.append(
            f"{listed(constant)} had the same value in every draw, as does an event that happened "
            "in every draw or in none. Unless it is constant by construction, an MCSE of 0 means "
            "nothing: another value may have a chance of 3 over the effective sample size."
        )
    for estimator in draws.used.values():
        problems += _weights(draws.run, estimator, method)
    for problem in dict.fromkeys(problems):
        warnings.warn(problem, ReliabilityWarning, stacklevel=3)


def warn_if_too_far(draws: Draws) -> None:
    """Check only that a reweighted posterior is near enough to the draws."""
    for problem in _reweighting(draws):
        warnings.warn(problem, ReliabilityWarning, stacklevel=3)


def _reweighting(draws: Draws) -> Iterator[str]:
    if draws.log_ratio is None:
        return
    log_ratio = draws.log_ratio.ravel()
    share, tail_index = kish(log_ratio) / log_ratio.size, tail_index_of(log_ratio)
    ess = share / draws.run.slowest_share
    if ess < LEAST_REWEIGHTED_ESS or tail_index > MAX_RATIO_TAIL_INDEX:
        yield (
            f"The reweighted posterior is too far from the draws: it rests on about {ess:.0f} "
            f"effective ones, and its weights have a tail index of {tail_index:.2f}. The estimates "
            "may be off by more than their error bars. Sample the new model, with warm_start= set "
            "to this result."
        )


def worst(
    draws: Draws, sampled: np.ndarray, results: dict[str, Columns], column: str, sign: int
) -> Worst:
    """Return the largest (sign 1) or least value of a diagnostic, and a way to name its owner."""
    own = {name: columns[column] for name, columns in results.items() if column in columns}
    values = np.fmax(sign * np.concatenate([sampled, *own.values()]), -np.inf)
    if not (values > -np.inf).any():
        return np.nan, lambda: "every variable"
    index = int(values.argmax())

    def label() -> str:
        if index < len(sampled):
            return coordinate_label(draws, index)
        return [x for name in own for x in element_labels(draws.data[name])][index - len(sampled)]

    return sign * values[index], label


def _more_draws(draws: Draws, factor: float) -> str:
    wanted = 1.2 * draws.run.shape[1] * min(factor, 1e4)
    unit = 10 ** math.floor(math.log10(wanted))
    return f"about {math.ceil(wanted / unit) * unit:,} draws per chain"


def mixing_of(draws: Draws, results: dict[str, Columns]) -> tuple[Worst, Worst]:
    """Return the largest R-hat and the least ESS of the unweighted chains."""
    run = draws.run
    if run.regions and run.regions.uneven:  # the chains are known to differ, and `_modes` says so
        results = {}
    r_hat = worst(draws, run.mixing.r_hat, results, "chain_r_hat", 1)
    return r_hat, worst(draws, run.mixing.ess, results, "chain_ess", -1)


def _mixing(draws: Draws, results: dict[str, Columns]) -> Iterator[str]:
    (r_hat, label), (ess, shortest) = mixing_of(draws, results)
    if r_hat > MAX_R_HAT:
        # R-hat - 1 falls like 1 / draws, if the chains mix at all.
        enough = _more_draws(draws, (r_hat - 1) / (MAX_R_HAT - 1))
        remedy = (
            f"Take {enough}."
            if r_hat < 1.2
            else "They may be in different modes, or not yet in the posterior. Compare the "
            "chains' traces, and tune and sample for much longer."
        )
        yield (
            f"R-hat of {label()} is {r_hat:.4g} (above {MAX_R_HAT}): the chains do not yet agree, "
            f"and no weighting can fix that. {remedy}"
        )
    if not ess >= MIN_ESS:
        ess = max(np.nan_to_num(ess), 1.0)
        yield (
            f"The chains are short for {shortest()}. Before any weighting, its draws are worth "
            f"only {ess:.0f} independent ones, and error bars need {MIN_ESS} to be trusted. (The "
            "ESS in the results is another number: it is for the weighted estimate.) Take "
            f"{_more_draws(draws, MIN_ESS / ess)}."
        )
    if still := unmoved(draws):
        yield (
            f"{listed(still)} never moved, so an MCSE of 0 means nothing. Unless the posterior "
            "really fixes those values, tune for longer or change the proposal."
        )


def unjoined_modes(draws: Draws) -> int:
    """Return the number of modes, if there are several that a continuous walk must cross alone."""
    if draws.run.records[0].move.any():
        return 0
    return modes_kept_apart([r for r in draws.reports if r.reason != Reason.INTEGERS])


def _modes(draws: Draws, method: str) -> Iterator[str]:
    if count := unjoined_modes(draws):
        yield (
            f"Warm-up found {count} modes, and a random walk seldom moves between them, so their "
            "shares of these draws may be far from their masses. Sample with learn_proposal=True, "
            "or with a larger tune."
        )
    for regions in (run.regions for run in draws.run.stages if run.regions):
        finders, masses = regions.covered.sum(axis=0), regions.masses / regions.masses.sum()
        if regions.uneven and method != "auto":
            yield 'The chains found different modes, and only method="auto" weighs those rightly.'
        if (lucky := masses[finders == 1].sum()) > MATTERS:
            yield (
                f"Modes with {lucky:.0%} of the mass were each found by only one chain. They are "
                "weighted by their mass, but others like them may be missing. Raise explore=."
            )
        if gap := regions.disagreement(draws.log_mass_error):
            yield (
                f"The masses that the chains cover differ by {gap:.0%}, so some "
                "miss a mode or a tail that others have, and the estimates give it too little "
                "weight. Raise explore= and tune."
            )
    if draws.run.records[0].joins.any() and len({r.modes for r in draws.reports}) > 1:
        yield (
            "Runs that were joined along draw found different numbers of modes. Join them along "
            "chain, so that each mode can be weighted by its mass."
        )


def _proposals(draws: Draws) -> Iterator[str]:
    yield from exceptions_in_words(draws)
    yield from nans_in_words(draws)
    if draws.run.negligible.any():
        chains = draws.data["chain"].values[draws.run.negligible].tolist()
        yield (
            f"Chains {chains} are stuck in a local mode with under a thousandth of the others' "
            'mass. method="auto" gives them no weight, but other methods and ArviZ count them: '
            "drop them with idata.sel(chain=...)."
        )
    if not any(estimator.method == "calibrated" for estimator in draws.used.values()):
        return
    importance = draws.run.stages[-1].importance
    if importance and (importance.tail_index > MAX_TAIL_INDEX or importance.missed > MAX_MISSED):
        yield (
            "The proposal misses part of a tail of the posterior. The chains spent "
            f"{importance.missed:.1%} of their time where it hardly ever goes, and its weights "
            f"have a tail index of {importance.tail_index:.2f} (like ArviZ's Pareto k, this should "
            f"be below {MAX_TAIL_INDEX}). The error bars have been widened, but may still be too "
            "small, above all in the tails. Tune and sample for longer, reparametrize, or compare "
            "with learn_proposal=False."
        )


def _weights(run: Run, estimator: Estimator, method: str) -> Iterator[str]:
    if run.capped and estimator.method in ("rb", "rb_cv"):
        yield (
            f"At {run.capped} accepted values, the weight xi reached the cap on its extra "
            'proposals, so it is too small there. Use method="auto", which then leaves xi out, or '
            "a smaller step."
        )
    elif run.capped:
        yield (
            f"At {run.capped} accepted values, the weight xi reached the cap on its extra "
            "proposals, so it was left out. The chain can get stuck for very long at such values. "
            "Use a smaller step, or reparametrize."
        )
    if _dominated(estimator):
        yield (
            f"A few weights dominate: the largest is {estimator.weights.max():.0f} times the "
            'average. Compare with method="plain", and take more draws.'
        )
    if method == "calibrated" and estimator.method == "plain":
        yield f"Plain averages were used, since {estimator.reason}. Take more draws."


def _dominated(estimator: Estimator) -> bool:
    weights = estimator.weights
    if isinstance(estimator, Calibration) and balance(weights, estimator.base) < MIN_BALANCE:
        return True
    return balance(weights) < 0.1 or weights.max() > max(40, 0.02 * weights.size)
