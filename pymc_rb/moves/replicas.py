"""Moving many *replicas* at once, each of which is a Markov chain on the emulated posterior.

The posterior is described by a Gaussian for each mode. In a transition, each replica

1. draws a mode j, with the chance c_j(x) that the Gaussians give it at its point x;
2. makes a step of Hamiltonian Monte Carlo in that mode's metric;
3. proposes to jump to the matching point of another mode.

All three keep the joint density p(x) c_j(x), so x keeps p however poor the Gaussians are.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from pymc_rb.numerics.rounding import rounded_logp

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows of points to their log densities and gradients."""

DURATIONS = 0.8, 2.4  # of a path, in its mode's sds; a Gaussian is best served by pi / 2
MOST_LEAPS = 200
SHORTENING = 0.4  # the mean of the log of a random factor, so that some steps can enter a neck
DIVERGENT = 1000.0  # an error in the energy that shows the step to be too long there, as in Stan
# Any force that depends on the point alone gives a valid step. A rounded one keeps the paths from
# amplifying the last bits of the gradient, which differ between compilations.
FORCE_UNIT, MOST_FORCE = 2.0**-8, 1e4


class Metrics(NamedTuple):
    """For each mode: its Gaussian's weight, mean and root, and the length of its leapfrog steps.

    All paths are `stretch` times as long as a Gaussian would need.
    """

    log_weight: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    step: np.ndarray
    stretch: float = 1.0

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """Return each weighted Gaussian's at each point, with a column for each mode."""
        whitened = np.linalg.solve(self.root, (x - self.centre[:, None]).transpose(0, 2, 1))
        constants = self.log_weight - self.log_volumes - x.shape[1] / 2 * np.log(2 * np.pi)
        return constants - np.square(whitened).sum(axis=1).T / 2

    def log_chances(self, x: np.ndarray) -> np.ndarray:
        """Return the log of c."""
        if len(self.step) == 1:
            return np.zeros((len(x), 1))
        return log_softmax(self.log_densities(x), axis=1)

    @property
    def log_volumes(self) -> np.ndarray:
        """The log determinant of each root."""
        return np.linalg.slogdet(self.root)[1]


class Replicas:
    """Their points, their modes, and the outcome of each one's last path."""

    def __init__(self, density: Density, x: np.ndarray) -> None:
        self._density, self.x = density, x.copy()
        self.logp, self.gradient = self._evaluate(x)
        self.mode = self.path_mode = np.zeros(len(x), int)
        self.acceptance, self.diverged = np.ones(len(x)), np.zeros(len(x), bool)

    def advance(self, metrics: Metrics, rng: np.random.Generator) -> None:
        """Make one transition."""
        log_chances = metrics.log_chances(self.x)
        self.mode = (log_chances + rng.gumbel(size=log_chances.shape)).argmax(axis=1)
        self.path_mode = self.mode
        self._follow_paths(metrics, rng)
        if len(metrics.step) > 1:
            self._jump(metrics, rng)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logp, gradient = self._density(x)
        return rounded_logp(logp), gradient

    def _times(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Multiply each replica's row by its mode's matrix, from the right."""
        products = np.empty(rows.shape)
        for mode, matrix in enumerate(matrices):
            products[self.mode == mode] = rows[self.mode == mode] @ matrix
        return products

    def _follow_paths(self, metrics: Metrics, rng: np.random.Generator) -> None:
        def force(gradient: np.ndarray) -> np.ndarray:
            whitened = np.clip(self._times(metrics.root, gradient), -MOST_FORCE, MOST_FORCE)
            return np.rint(whitened / FORCE_UNIT) * FORCE_UNIT

        step = metrics.step[self.mode] * np.exp(-rng.exponential(SHORTENING, len(self.x)))
        usual_step = np.exp(metrics.log_weight) @ metrics.step / (1 + SHORTENING)
        leaps = min(int(metrics.stretch * rng.uniform(*DURATIONS) / usual_step) + 1, MOST_LEAPS)
        x, first = self.x, rng.standard_normal(self.x.shape)
        momentum, kick = first, step[:, None] / 2 * force(self.gradient)
        for _ in range(leaps):
            momentum = momentum + kick
            x = x + step[:, None] * self._times(metrics.root.transpose(0, 2, 1), momentum)
            logp, gradient = self._evaluate(x)
            kick = step[:, None] / 2 * force(gradient)
            momentum = momentum + kick
        gain = logp - self.logp + (first**2 - momentum**2).sum(axis=1) / 2
        self.acceptance = np.exp(np.minimum(np.nan_to_num(gain, nan=-np.inf), 0.0))
        self.diverged = (gain < -DIVERGENT) & (logp > -np.inf)
        self._accept(metrics, self.mode, x, logp, gradient, gain, rng)

    def _jump(self, metrics: Metrics, rng: np.random.Generator) -> None:
        """The mode to jump to may be a replica's own, or two equal modes would only alternate."""
        here, there = self.mode, rng.integers(len(metrics.step), size=len(self.x))
        whiten = np.linalg.inv(metrics.root).transpose(0, 2, 1)
        whitened = self._times(whiten, self.x - metrics.centre[here])
        x = metrics.centre[there] + np.einsum("nij,nj->ni", metrics.root[there], whitened)
        logp, gradient = self._evaluate(x)
        gain = logp - self.logp + metrics.log_volumes[there] - metrics.log_volumes[here]
        self._accept(metrics, there, x, logp, gradient, gain, rng)

    def _accept(
        self,
        metrics: Metrics,
        mode: np.ndarray,
        x: np.ndarray,
        logp: np.ndarray,
        gradient: np.ndarray,
        gain: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """`gain` is the log of the acceptance ratio, but for the modes' chances."""
        rows = np.arange(len(x))
        gain = gain + metrics.log_chances(x)[rows, mode]
        gain -= metrics.log_chances(self.x)[rows, self.mode]
        moves = gain > -rng.standard_exponential(len(x))
        self.x[moves], self.logp[moves] = x[moves], logp[moves]
        self.gradient[moves], self.mode = gradient[moves], np.where(moves, mode, self.mode)
