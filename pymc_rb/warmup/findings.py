"""What warm-up has learnt so far. It is usable at any time, as tuning may end at any time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_rb.model.noise import ROUGH_NOISE
from pymc_rb.moves.random_walk import RandomWalk
from pymc_rb.stored.report import Caveat, Emulation, Reason
from pymc_rb.warmup.modes import Mode
from pymc_rb.warmup.space import Space

LEAST_LOG_ARM, MOST_ARMS = -6.0, 3  # of its mass beside the heaviest mode's; each costs a map


class Proposal(NamedTuple):
    """What a surrogate has to offer. `for_chain` takes the walk and its share of the moves."""

    efficiency: float  # the share of its draws that are effective
    masses: np.ndarray  # of its modes
    starts: tuple[np.ndarray, np.ndarray]  # rows of the pool, and their log weights
    for_chain: Callable[[RandomWalk, float, np.random.Generator], Any]
    emulation: Emulation = Emulation.POOR_FIT  # for the report, if the model has curves
    caveats: Caveat = Caveat.NONE
    log_mass_error: float = 0.0  # that of an emulated density's integral


@dataclass
class Findings:
    """The modes and, later, the best proposal."""

    caveats: Caveat = Caveat.NONE
    reason: Reason = Reason.NONE
    noise_sd: float = 0.0
    restarts: int = 0  # from independent draws of the prior
    screened: int = 0
    prior_draws: list[int] = field(default_factory=list)  # their rows of the pool
    modes: list[Mode] = field(default_factory=list)
    minor_optima: list[Mode] = field(default_factory=list)  # optima with no valley to a higher one
    masses: np.ndarray | None = None  # of the modes, if they are better known than by Laplace
    population: np.ndarray | None = None  # the rows of the pool that a tempered one ended on
    predicted: np.ndarray | None = None  # rows of an earlier draw and its likely log density
    proposal: Proposal | None = None

    @property
    def mode_masses(self) -> np.ndarray:
        """The modes' shares of the posterior."""
        if self.masses is not None or not self.modes:
            return np.zeros(0) if self.masses is None else self.masses
        return softmax(np.array([mode.log_mass for mode in self.modes]))

    def has_slopes(self, space: Space) -> bool:
        """Return whether differences of the density give a gradient: no integers, little noise."""
        return not (space.prior.whole.any() or self.noise_sd > ROUGH_NOISE)

    def forget_modes(self) -> None:
        """Drop the modes and all that was learnt of them."""
        self.modes, self.minor_optima, self.population = [], [], None
        self.forget_proposal()

    def forget_proposal(self) -> None:
        """Drop what was learnt of the modes."""
        self.masses = self.predicted = self.proposal = None

    def modes_and_arms(self) -> list[Mode]:
        """Return the optima that each get a map."""
        return self.modes + self.arms()[0] if self.modes else []

    def arms(self) -> tuple[list[Mode], np.ndarray]:
        """Return the minor optima that stand for mass which no mode explains, and their masses."""
        found, top = list[Mode](), max(self.modes, key=lambda mode: mode.log_mass)
        for mode in sorted(self.minor_optima, key=lambda mode: -mode.log_mass):
            explained = any(other.explains(mode.x, mode.logp) for other in self.modes + found)
            if not explained and mode.log_mass > top.log_mass + LEAST_LOG_ARM:
                found.append(mode)
        found = found[:MOST_ARMS]
        shares = np.exp([min(mode.log_mass - top.log_mass, 0.0) for mode in found])
        return found, shares * self.mode_masses.max()
