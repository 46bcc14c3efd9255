"""The model's log density with an emulator in each box's place. It costs no calls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rb.approximation.emulator import Emulator
from pymc_rb.model.remainder import Remainder

MOST_NUMBERS = 2**20  # of all outputs that are held at once


@dataclass(frozen=True)
class EmulatedDensity:
    """`emulators` has one for each box, in order."""

    remainder: Remainder
    emulators: Sequence[Emulator]

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's log density and gradient: -inf and 0 where there are none."""
        logp, gradient = np.empty(len(x)), np.empty(x.shape)
        width = max(self.remainder.length, *(len(own.knots) for own in self.emulators))
        step = max(MOST_NUMBERS // width, 1)
        for rows in (slice(start, start + step) for start in range(0, len(x), step)):
            logp[rows], in_z = self.with_all_slopes(x[rows])
            gradient[rows] = in_z[:, : x.shape[1]]
        return logp, gradient

    def with_all_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do the same, with the slope in each output after those in x."""
        remainder, emulators = self.remainder, iter(self.emulators)
        z = np.ones((len(x), remainder.length))
        z[:, : remainder.size], chain_rules = x, []
        with np.errstate(all="ignore"):
            for stage in remainder.stages:
                inputs = remainder.inputs(z)
                for slot in stage:
                    z[:, slot.outputs], pull_back = next(emulators).predict(inputs[:, slot.inputs])
                    chain_rules.append(pull_back)
            logp, gradient = remainder.logp_and_gradient(z)
            for stage in reversed(remainder.stages):
                slopes = np.zeros(inputs.shape)
                for slot in reversed(stage):
                    slopes[:, slot.inputs] = chain_rules.pop()(gradient[:, slot.outputs])
                gradient += remainder.pulled_back(z, slopes)
        gradient[~np.isfinite(gradient)] = 0.0
        return np.where(np.isfinite(logp), logp, -np.inf), gradient
