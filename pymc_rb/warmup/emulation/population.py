"""A population of replicas that follows a cheap density, as that is refitted or cooled."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_rb.moves import replica_tuning as tuning
from pymc_rb.moves.replicas import Density, Metrics, Mixture, Replicas
from pymc_rb.numerics.importance_weights import kish, systematic_resample
from pymc_rb.numerics.rounding import rounded_logp
from pymc_rb.warmup.emulation import bridge
from pymc_rb.warmup.modes import Mode

MEMBERS = 512, 128  # the most, and the least for a model with many parameters or outputs
LEAST_SHARE = 0.05  # of the members, that a mode has while its Gaussians are fitted
MOST_PROMISE = 1.0  # the log of the weight that an untested rise of the density can earn
FIRST_LENGTH, LONG_RUN = 6, 50  # in transitions; after the second, longer paths are tried
MOST_EVALUATIONS = 800_000  # in trying to make the population mix
MOST_STRETCH, CROSSINGS = 9.0, (30, 90)  # the last are the first and the most steps


class Mixed(NamedTuple):
    """A run under the final metrics, and the transitions between independent draws if known."""

    draws: tuning.Run
    transitions: int | None


def member_count(length: int, size: int) -> int:
    """Return the number of members for a model with so many outputs and parameters."""
    return int(np.clip(min(16 * MEMBERS[0] / size, 2**17 / length), MEMBERS[1], MEMBERS[0]))


@dataclass
class Population:
    """The members, and the Gaussians that they move in."""

    x: np.ndarray
    metrics: Metrics
    rng: np.random.Generator

    def resample(self, log_weight: np.ndarray) -> None:
        """Draw the members again by their weights, unless none has any."""
        if np.isfinite(log_weight).any():
            chosen = systematic_resample(special.softmax(log_weight), len(self.x), self.rng)
            self.x = self.x[self.rng.permutation(chosen)]

    def follow(self, before: np.ndarray, after: np.ndarray) -> None:
        """Drop the members whose log density has fallen, but promote none on a mere promise."""
        change = np.where(after > -np.inf, rounded_logp(after - before), -np.inf)
        usual = np.quantile(np.nan_to_num(change), 0.75, method="higher")
        self.resample(np.minimum(change - usual, MOST_PROMISE))

    def admit(self, x: np.ndarray) -> None:
        """Put some points in the place of as many members."""
        self.x = self.rng.permutation(np.vstack([self.x[len(x) :], x]))

    def modes(self) -> np.ndarray:
        """Return the mode of each member."""
        return self.metrics.mode[Mixture(self.metrics).log_densities(self.x).argmax(axis=1)]

    def is_far_from(self, x: np.ndarray) -> np.ndarray:
        """Return whether each point lies well outside all the Gaussians."""
        distance = np.square(Mixture(self.metrics).standardised(x)).sum(axis=2).min(axis=1)
        return distance > 3 * x.shape[1] + 20

    def lacks(self, modes: list[Mode], power: float) -> list[Mode]:
        """Return the modes that no Gaussian covers, as being far from them or far too wide."""
        if not modes:
            return []
        size = self.x.shape[1]
        covering = (
            Mixture(self.metrics).log_densities(np.array([mode.x for mode in modes])).max(axis=1)
        )
        own = np.array([mode.logp - mode.log_mass for mode in modes]) + size / 2 * np.log(power)
        return list(itertools.compress(modes, covering < own - 2.5 * size - 8))

    def offer(self, modes: list[Mode], power: float) -> None:
        """Add a Gaussian at each mode that has none, so that members can jump there."""
        if modes := self.lacks(modes, power):
            roots = np.array([mode.root for mode in modes]) / math.sqrt(power)
            self.metrics = tuning.with_gaussians(
                self.metrics, np.array([m.x for m in modes]), roots
            )

    def admit_from(
        self, hotter: "Population", log_weight: np.ndarray, count: int, narrowing: float
    ) -> None:
        """Take some members of another by weight, and its Gaussians where there are none."""
        if not (count := min(count, int(kish(log_weight)))):
            return
        self.admit(x := hotter.x[systematic_resample(special.softmax(log_weight), count, self.rng)])
        if len(x := x[self.is_far_from(x)]):
            which = Mixture(hotter.metrics).log_densities(x).argmax(axis=1)
            which, first = (own[:3] for own in np.unique(which, return_index=True))
            self.metrics = tuning.with_gaussians(
                self.metrics, x[first], narrowing * hotter.metrics.root[which]
            )

    def adapt(self, density: Density, thoroughly: bool = False) -> Replicas:
        """Move the members, fit the Gaussians to them, and move them again.

        A light mode needs enough draws for a good Gaussian. No member could jump to or from a poor
        one, so the mode would keep its share of the members whatever its mass. It is therefore
        lent members meanwhile, and `thoroughly` makes the run long enough for so few.
        """
        modes = self.modes()
        counts, least = np.bincount(modes)[modes], LEAST_SHARE * len(self.x)
        if counts.min() < least:
            self.resample(np.log(np.maximum(least / counts, 1.0)))
        members = max(counts.min(), least) if thoroughly else len(self.x)
        length = 4 + int(4 * self.x.shape[1] / members)
        replicas = Replicas(density, self.x, self.metrics)
        draws = tuning.run(replicas, length, self.rng, steers=True, between_modes=False)
        draws = tuning.Run._make(values[1:] for values in draws)
        spent, metrics = replicas.evaluations, tuning.refitted(replicas.metrics, draws, self.rng)
        replicas = Replicas(density, replicas.x, metrics)
        tuning.run(replicas, 2, self.rng, steers=True)
        replicas.evaluations += spent
        self.x, self.metrics = replicas.x, replicas.metrics
        return replicas

    def mix(self, density: Density, thoroughly: bool) -> Mixed:
        """Adapt, and run until the members have mixed. Unless `thoroughly`, the run is short."""
        left = MOST_EVALUATIONS if thoroughly else 0
        while True:
            replicas = self.adapt(density, thoroughly)
            runs = [tuning.run(replicas, FIRST_LENGTH, self.rng)]
            self.x = replicas.x
            if self._empty_negligible_modes(density, runs[0]):
                spent, replicas = replicas.evaluations, Replicas(density, self.x, self.metrics)
                replicas.evaluations += spent
                tuning.run(replicas, 2, self.rng)  # for copies of one member to part
                runs = [tuning.run(replicas, FIRST_LENGTH, self.rng)]
            while True:
                draws = tuning.Run._make(map(np.concatenate, zip(*runs, strict=True)))
                self.x = replicas.x
                lag, modes_lag = map(tuning.lag_to_forget, tuning.monitored(draws))
                if lag and modes_lag:
                    return Mixed(draws, 2 * max(lag, modes_lag))
                if left < 1.5 * replicas.evaluations:
                    return Mixed(draws, None)
                if self._lengthen_paths(len(draws.x), bool(modes_lag)):
                    break
                runs.append(tuning.run(replicas, len(draws.x) // 2 + 3, self.rng))
            left -= replicas.evaluations

    def _lengthen_paths(self, length: int, modes_mix: bool) -> bool:
        """Do so after a run of some length has not mixed, and return whether that may help."""
        metrics, modes = self.metrics, len(np.unique(self.metrics.mode))
        if (
            length > FIRST_LENGTH
            and modes > 1
            and not modes_mix
            and metrics.crossing < CROSSINGS[1]
        ):
            self.metrics = metrics._replace(crossing=max(3 * metrics.crossing, CROSSINGS[0]))
        elif length > LONG_RUN and len(metrics.step) < 4 * modes and metrics.stretch < MOST_STRETCH:
            self.metrics = metrics._replace(stretch=3 * metrics.stretch)
        return self.metrics is not metrics

    def _empty_negligible_modes(self, density: Density, draws: tuning.Run) -> bool:
        """Move the members out of any, as they may never find the way. Return whether any were."""
        mode = self.metrics.mode[draws.which[-1]]
        if len(np.unique(mode)) == 1:
            return False
        is_lost = bridge.negligible(density, self.metrics, draws, self.rng)[mode]
        if is_lost.any():
            self.resample(np.where(is_lost, -np.inf, 0.0))
        return bool(is_lost.any())
