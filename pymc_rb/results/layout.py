"""The columns of a summary: which ones ArviZ's arguments ask for, and how each is computed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_rb.estimation import circular, statistics
from pymc_rb.estimation.errors import convergence
from pymc_rb.estimation.estimator import Estimator
from pymc_rb.estimation.reweighted import Reweighted
from pymc_rb.estimation.weighted import WeightedSample
from pymc_rb.numerics.angles import wrapped
from pymc_rb.results import arviz_versions as versions
from pymc_rb.results.draws import Columns
from pymc_rb.results.estimates import check_probability

_KINDS = ("all", "stats", "diagnostics", "all_median", "stats_median", "diagnostics_median")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}; got {value!r}.")


def credible_interval(
    ci_prob: float | None, ci_kind: str | None, hdi_prob: float | None = None
) -> tuple[str, float]:
    """Return the interval's kind and probability, with ArviZ's defaults filled in."""
    if hdi_prob is not None:
        if ci_prob is not None or ci_kind not in (None, "hdi"):
            raise ValueError("hdi_prob stands for ci_prob with ci_kind='hdi'. Give only one.")
        ci_prob, ci_kind = hdi_prob, "hdi"
    default_kind, default_probability = versions.default_interval()
    kind = default_kind if ci_kind is None else ci_kind
    probability = default_probability if ci_prob is None else ci_prob
    check_choice("ci_kind", kind, ("eti", "hdi"))
    check_probability("The interval's probability", probability)
    return kind, probability


@dataclass(frozen=True)
class Layout:
    """Which columns the table has, and how to compute them."""

    median: bool
    with_stats: bool
    with_diagnostics: bool
    interval: str
    probability: float
    circular: bool = False

    @classmethod
    def of(cls, kind: str, focus: str, *interval_arguments: Any) -> "Layout":
        check_choice("kind", kind, _KINDS)
        check_choice("stat_focus", focus, ("mean", "median"))
        median, kind = focus == "median" or kind.endswith("_median"), kind.removesuffix("_median")
        interval, probability = credible_interval(*interval_arguments)
        interval = "eti" if median else interval
        return cls(median, kind != "diagnostics", kind != "stats", interval, probability)

    @property
    def stat_columns(self) -> list[str]:
        first = ["median", "mad"] if self.median else ["mean", "sd"]
        return first + versions.interval_columns(self.interval, self.probability)

    @property
    def columns(self) -> list[str]:
        diagnostics = [*versions.diagnostic_columns(self.median), "gain"]
        stats = self.stat_columns if self.with_stats else []
        return stats + diagnostics if self.with_diagnostics else stats

    def compute(self, estimator: Estimator, h: np.ndarray) -> Columns:
        h, samples = self.ordered(estimator, h)
        columns = self.stats(estimator, h, samples) if self.with_stats else {}
        if self.with_diagnostics:
            return columns | self._diagnostics(estimator, h, samples)
        chains = convergence.mixing(h)
        return columns | {"chain_r_hat": chains.r_hat, "chain_ess": chains.ess}

    def ordered(
        self, estimator: Estimator, h: np.ndarray
    ) -> tuple[np.ndarray, list[WeightedSample]]:
        if self.circular:
            h = circular.unwrapped(h, circular.moments(estimator, h)[0])
        return h, [WeightedSample(values, estimator.weights) for values in h]

    def stats(self, estimator: Estimator, h: np.ndarray, samples: list[WeightedSample]) -> Columns:
        if self.median:
            centre = np.array([sample.quantile(0.5) for sample in samples])
            distances = np.abs(h - centre[:, None, None])
            spread = np.array(
                [WeightedSample(d, estimator.weights).quantile(0.5) for d in distances]
            )
        elif self.circular:
            centre, spread = circular.moments(estimator, h)
        else:
            centre, spread = statistics.point_estimates(estimator, h)
        ends = np.array([getattr(sample, self.interval)(self.probability) for sample in samples])
        if self.circular:
            centre, ends = wrapped(centre), wrapped(ends)
        return dict(zip(self.stat_columns, [centre, spread, *ends.T], strict=True))

    def _diagnostics(
        self, estimator: Estimator, h: np.ndarray, samples: list[WeightedSample]
    ) -> Columns:
        plain = estimator.plain()
        if self.median:
            centre = statistics.quantile(estimator, h, samples, 0.5)
            unweighted = [WeightedSample(values, plain.weights) for values in h]
            baseline = statistics.quantile(plain, h, unweighted, 0.5)
            columns = {"mcse_median": centre.mcse, "ess_median": centre.ess}
        else:
            own = circular if self.circular else statistics
            centre, sd = own.mean_and_sd(estimator, h)
            baseline = centre if estimator.method == "plain" else own.mean(plain, h)
            bulk = statistics.bulk_ess(estimator, h)
            columns = {"mcse_mean": centre.mcse, "mcse_sd": sd.mcse, "ess_bulk": bulk}
        tails = [
            statistics.quantile(estimator, h, samples, p) for p in versions.tail_probabilities()
        ]
        r_hat = convergence.r_hat(h)
        return columns | {
            "ess_tail": np.minimum(tails[0].ess, tails[1].ess),
            # ArviZ shows none for one chain, though its halves can still raise a warning.
            "r_hat": r_hat if h.shape[1] > 1 else np.full(len(h), np.nan),
            "gain": statistics.gain(baseline.mcse, centre.mcse),
            "chain_r_hat": r_hat,
            "chain_ess": convergence.ess(h) if isinstance(plain, Reweighted) else baseline.ess,
        }
