"""Restarts for a model with many discrete elements, where only sweeps can find a mode.

The first tuning draws are shared among the given start and a few draws of the prior. The chain
then goes on from wherever it was highest.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

TRIALS, TRIAL_SWEEPS = 4, 30  # prior draws, and the sweeps from each start
SCORED_DRAWS = 40  # of the prior, for each trial


@dataclass
class SweepStarts(DataClassState):
    """The starts still to try, and the end of the best trial so far."""

    waiting: list[np.ndarray] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)  # in the present trial
    best: list[np.ndarray] = field(default_factory=list)
    best_height: float = -math.inf

    def after_sweep(self, x: np.ndarray, logp: float) -> np.ndarray | None:
        """Note where a sweep ended. Return where to go next, if the trial is over."""
        self.heights.append(logp)
        if len(self.heights) < TRIAL_SWEEPS:
            return None
        height, self.heights = round(float(np.mean(self.heights[-10:])), 3), []
        if not self.best:  # a mixture's other labellings are as high, give or take this much
            self.best, self.best_height = [x], height + 3 + math.sqrt(len(x) / 2)
        elif height > self.best_height:
            self.best, self.best_height = [x], height
        return self.waiting.pop() if self.waiting else self.best.pop()

    @property
    def finished(self) -> bool:
        """Whether the chain has gone back to the best."""
        return not (self.waiting or self.best)
