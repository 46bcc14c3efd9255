"""The methods by name, and the choice that "auto" makes among them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_rb.estimation import xi
from pymc_rb.estimation.audited import Audit, Audited
from pymc_rb.estimation.calibration.weights import Calibration, ErrorModel
from pymc_rb.estimation.errors.batches import Batches
from pymc_rb.estimation.errors.convergence import Mixing, mixing
from pymc_rb.estimation.estimator import Estimator, OnSomeChains
from pymc_rb.estimation.independent.controls import ImportanceModel, controls_for
from pymc_rb.estimation.independent.importance import (
    Importance,
    negligible_chains,
    redundant_chains,
)
from pymc_rb.estimation.independent.regions import Regions, Stratified
from pymc_rb.estimation.walk.controls import Controls
from pymc_rb.estimation.walk.regression import Regression
from pymc_rb.numerics.blas import one_thread
from pymc_rb.stored.record import TUNING, Record

METHODS = ("plain", "rb", "rb_cv", "calibrated")

MIN_DRAWS_PER_CHAIN = 16  # to calibrate: the error bars need a few batches of each chain
_SWEPT = "each discrete element averaged over the two values that its move compared"
_HOLDING = "each accepted value weighted by the time that the chain was expected to hold it"


def check_method(method: str) -> None:
    """Refuse an unknown method."""
    if not isinstance(method, str) or method not in (*METHODS, "auto"):
        raise ValueError(f"method must be 'auto' or one of {METHODS}; got {method!r}.")


def balance(weights: np.ndarray, base: np.ndarray | float = 1.0) -> float:
    """Return Kish's effective share of the draws under `weights`, relative to `base`."""
    return float(np.mean(np.square(base)) / np.mean(weights**2))


class Run:
    """The records of some draws, and the estimators that they support."""

    def __init__(self, records: Sequence[Record]) -> None:
        if any((record.draw == TUNING).any() for record in records):
            raise ValueError(
                "These draws include warm-up, when the proposal was still changing. Drop it, "
                "for instance with idata.sel(draw=slice(tune, None))."
            )
        self.records = records
        self.swept = any(record.swept for record in records)
        self.shape = records[0].draw.shape
        self.capped = sum(int(record.capped.sum()) for record in records)
        self.audit = None if records[0].is_exact else Audit(records[0])
        self._calibrations: dict[bool, Estimator] = {}

    @cached_property
    def mixing(self) -> Mixing:
        """R-hat and ESS of each sampled coordinate. R-hat is NaN for one that never moved.

        Chains that know different modes are compared within those.
        """
        within = self.regions.standardised if self.regions and self.regions.uneven else np.asarray
        parts = [
            mixing(within(np.moveaxis(series[..., start : start + 16], -1, 0)))
            for series in (record.monitored for record in self.records)
            for start in range(0, series.shape[-1], 16)
        ] or [Mixing(np.zeros(0), np.zeros(0))]
        return Mixing(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def slowest_share(self) -> float:
        """The share of the run that one effective draw of its slowest series takes up."""
        return 1 / float(self._moving.ess.min(initial=self.shape[0] * self.shape[1] / 2))

    @property
    def importance(self) -> Importance | None:
        """What the independent proposals say, if there are enough."""
        return self._importance_model.importance if self._importance_model else None

    @cached_property
    def _importance_model(self) -> ImportanceModel | None:
        if self.audit is not None:
            return None
        with np.errstate(all="ignore"), one_thread():
            return ImportanceModel.of(self.records, self._typical_ess)

    @property
    def _typical_ess(self) -> float:
        return float(np.median(self._moving.ess)) if len(self._moving.ess) else 0.0

    @cached_property
    def negligible(self) -> np.ndarray:
        """Whether each chain is stuck in a mode of next to no mass."""
        return np.zeros(self.shape[0], bool) if self.audit else negligible_chains(self.records)

    @cached_property
    def regions(self) -> Regions | None:
        """Which chains know which modes, if that can be told."""
        if not xi.is_whole_kernel(self.records) or self.negligible.any() or self.audit:
            return None
        with one_thread(), np.errstate(all="ignore"):
            return Regions.of(self.records[0])

    @cached_property
    def useful_chains(self) -> np.ndarray:
        """The chains that "auto" uses. Calibrating half of them beats stratifying all."""
        if self.audit is not None:
            return ~self.negligible
        if self.regions and (complete := self.regions.covered.all(axis=1)).mean() >= 0.5:
            return complete
        return ~(self.negligible | redundant_chains(self.records))

    @cached_property
    def useful(self) -> "Run":
        """The run of those."""
        chains = self.useful_chains
        return self if chains.all() else Run([record.of_chains(chains) for record in self.records])

    @property
    def stages(self) -> list["Run"]:
        """This run, and what is left of it each time that useless chains are taken out."""
        return [self] if self.useful is self else [self, *self.useful.stages]

    @cached_property
    def cost(self) -> dict[str, int]:
        """The density evaluations for these draws and, if the record has them, in warm-up."""
        if self.records[0].thinned:
            return {}
        cost = {"evaluations": sum(int(record.evaluations.sum()) for record in self.records)}
        spent = [
            int(record.warmup_evaluations[chain, run.start])
            for record in self.records
            for chain in range(self.shape[0])
            for run in record.runs(chain)
        ]
        return cost | ({"warmup_evaluations": sum(spent)} if min(spent) >= 0 else {})

    @property
    def has_alpha0(self) -> bool:
        """Whether "rb_cv" can be asked for."""
        return not (xi.is_whole_kernel(self.records) and np.isnan(self.records[0].alpha0).any())

    def estimator(self, method: str, *, fresh_noise: bool = False) -> Estimator:
        """Return the estimator for a method. Its own `method` says what was really used.

        `fresh_noise` marks a quantity drawn anew while the chain stays put, such as a posterior
        predictive. Xi would only add to its noise, so "auto" leaves xi out.
        """
        check_method(method)
        if self.audit is not None:
            return Audited(self.audit, False) if method == "plain" else self._audited
        if method == "plain":
            return self._plain("every draw counts the same, as you asked")
        if self.swept:
            return Estimator("rb" if method != "rb_cv" else method, np.ones(self.shape), _SWEPT)
        if method == "rb":
            return Estimator(method, xi.xi_weights(self.records), _HOLDING)
        if method == "rb_cv":
            return Estimator(
                method,
                xi.control_variate_weights(self.records),
                f"{_HOLDING}, with a control variate",
            )
        return self._auto(fresh_noise) if method == "auto" else self._calibrated(False)

    def changes_while_held(self, h: np.ndarray) -> np.ndarray:
        """Return whether each series ever changes across a rejection, as no function of x does."""
        if not xi.is_whole_kernel(self.records):
            return np.zeros(len(h), dtype=bool)
        held = ~self.records[0].accepted[:, :-1] & self.records[0].consecutive
        held = held[:, : h.shape[-1] - 1]  # h may be only the first draws
        # Vectorised arithmetic may round equal inputs differently.
        scale = 1e-5 * np.ptp(h, axis=(1, 2), keepdims=True)
        return ((np.abs(np.diff(h, axis=-1)) > scale) & held).any(axis=(1, 2))

    @cached_property
    def _audited(self) -> Estimator:
        assert self.audit is not None
        return Audited(self.audit, True)

    def _plain(self, reason: str) -> Estimator:
        return Estimator("plain", np.ones(self.shape), reason)

    @cached_property
    def _moving(self) -> Mixing:
        moving = ~np.isnan(self.mixing.r_hat)
        return Mixing(self.mixing.r_hat[moving], self.mixing.ess[moving])

    def _calibrated(self, fresh_noise: bool) -> Estimator:
        if not len(self._moving.ess):
            return self._plain("the chains are too short, or never moved")
        if fresh_noise not in self._calibrations:
            with np.errstate(all="ignore"), one_thread():  # a fit that overflows is discarded
                found = self._calibrate(fresh_noise)
            fallback = "the draws are too few, or too irregular, to calibrate on"
            self._calibrations[fresh_noise] = found or self._plain(fallback)
        return self._calibrations[fresh_noise]

    def _calibrate(self, fresh_noise: bool) -> Calibration | None:
        if self.shape[1] < MIN_DRAWS_PER_CHAIN:
            return None
        record, ess = self.records[0], float(self._moving.ess.min())
        model: ErrorModel
        # Uneven weights gain where one value is held for many rows, and elsewhere add noise.
        even = fresh_noise or record.thinned
        if self._importance_model is not None:
            importance, own, note = self._importance_model
            if even != record.thinned:
                own = controls_for(record, importance, self._typical_ess, even)
            if own is None:
                return None
            model, base = own, own.base
            source = f"what all proposals, accepted or not, say about the posterior{note}"
        else:
            base = np.ones(self.shape) if even or self.capped else xi.xi_weights(self.records)
            controls = Controls.choose(self.records, ess)
            if controls is None:
                return None
            model = Regression(controls, Batches(*self.shape), base, ess)
            source = "the balance of the proposed moves"
            source += " and a Gaussian fitted to the posterior" if controls.gaussian else ""
        found = Calibration.fit(model, base, sum(int(r.accepted.sum()) for r in self.records))
        if found is not None:
            found.reason = f"draws reweighted to agree with {source}"
        return found

    def _auto(self, fresh_noise: bool) -> Estimator:
        """Calibrate the useful chains, or stratify them if they know different modes."""
        if self.useful is not self:
            return OnSomeChains(self.useful._auto(fresh_noise), self.useful_chains)
        if self.regions and self.regions.uneven:
            return Stratified(self.regions)
        return self._calibrated(fresh_noise)
