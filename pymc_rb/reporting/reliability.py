"""Warnings, so that precise weights never hide chains that cannot be trusted."""

import warnings

import numpy as np

from pymc_rb.estimation.calibration import Calibration
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.methods import MIN_BALANCE, balance
from pymc_rb.reporting.draws import Columns, Draws, element_labels, series_of

# As Vehtari et al. (2021) advise.
MAX_R_HAT = 1.01
MIN_ESS = 400


class ReliabilityWarning(UserWarning):
    """The chains or the weights give reason to doubt an estimate and its error bar."""


def warn_if_unreliable(draws: Draws, method: str, results: dict[str, Columns]) -> None:
    """Check the sampled coordinates, the weights used, and the results' own diagnostics."""
    for problem in _problems(draws, method, results):
        warnings.warn(problem, ReliabilityWarning, stacklevel=3)


def _problems(draws: Draws, method: str, results: dict[str, Columns]) -> list[str]:
    run, problems = draws.run, []

    def pooled(sampled: np.ndarray, column: str) -> np.ndarray:
        return np.concatenate([sampled, *(r[column] for r in results.values() if column in r)])

    r_hat = np.fmax.reduce(pooled(run.mixing.r_hat, "chain_r_hat"))
    ess = np.fmin.reduce(pooled(run.mixing.ess, "chain_ess"))
    if r_hat > MAX_R_HAT:
        problems.append(
            f"R-hat reaches {r_hat:.3f} (above {MAX_R_HAT}): the chains do not yet agree, and no "
            "weighting mends that. Sample and tune for longer."
        )
    if not ess >= MIN_ESS:
        problems.append(
            f"Before weighting, the effective sample size is as low as {np.nan_to_num(ess):.0f} "
            f"(below {MIN_ESS}), so error bars are themselves uncertain. Take more draws."
        )
    if still := sum(int((np.ptp(r.position, axis=1) == 0).all(axis=0).sum()) for r in run.records):
        problems.append(
            f"{still} sampled coordinates never moved, so an MCSE of 0 means nothing. Unless the "
            "posterior really fixes them, tune for longer or change the proposal."
        )
    if results and (constant := _constant_elements(draws)):
        problems.append(
            f"{listed(constant)} had the same value in every draw, as does an event that happened "
            "in every draw or in none. Unless it is constant by construction its MCSE of 0 means "
            "nothing: another value may have a chance of 3 over the effective sample size."
        )
    for estimator in draws.used.values():
        if run.capped and estimator.method in ("rb", "rb_cv"):
            problems.append(
                f"{run.capped} sojourns reached the cap on extra proposals, so their xi is too "
                'small. Use method="auto", which then leaves xi out, or a smaller step.'
            )
        elif run.capped:
            problems.append(
                f"{run.capped} sojourns reached the cap on extra proposals, so xi was left out. "
                "The chain can get stuck for very long: use a smaller step or reparametrize."
            )
        if _dominated(estimator):
            problems.append(
                f"A few weights dominate: the largest is {estimator.weights.max():.0f} times the "
                'average. Compare with method="plain", and take more draws.'
            )
        if method == "calibrated" and estimator.method != method:
            problems.append(f"Plain averages were used, since {estimator.reason}. Take more draws.")
    return list(dict.fromkeys(problems))


def listed(labels: list[str]) -> str:
    """Return the first few labels, and how many more there are."""
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return ", ".join(labels[:5]) + more


def _constant_elements(draws: Draws) -> list[str]:
    """Return the labels of constant elements that could be a rare event, or a count of some."""
    labels = []
    for variable in draws.data.data_vars.values():
        series = series_of(variable)
        first = series[:, 0, 0]
        constant = series.min(axis=(1, 2)) == series.max(axis=(1, 2))
        if variable.dtype.kind == "f":
            # A correlation matrix's diagonal is no event: its other elements are not whole.
            constant &= bool(
                (np.round(series[:, 0, :100]) == series[:, 0, :100]).all()
            ) & np.isfinite(first)
        if constant.any():
            labels += np.array(element_labels(variable))[constant].tolist()
    return labels


def _dominated(estimator: Estimator) -> bool:
    weights = estimator.weights
    if isinstance(estimator, Calibration) and balance(weights, estimator.base) < MIN_BALANCE:
        return True
    return balance(weights) < 0.1 or weights.max() > max(20, 0.02 * weights.size)
