"""The model's log density with emulators in the boxes' place. It costs no calls."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_rb.approximation.emulator import Emulator
from pymc_rb.model.remainder import Remainder
from pymc_rb.numerics import heartbeat

MOST_NUMBERS = 2**18  # of all outputs that are held at once
FAILURE_PENALTY = 12.0  # in log density; it is finite, as the region is only a guess


class Part(NamedTuple):
    """Some outputs of a box, as columns of z, and the columns of all inputs that they follow.

    The emulator `failure`, if any, gives 1 where the box has failed, and -1 where it has not.
    """

    box: int
    inputs: np.ndarray
    outputs: np.ndarray
    failure: Emulator | None = None


def whole_boxes(remainder: Remainder) -> list[Part]:
    """Return a part for each box."""
    return [
        Part(box, np.r_[slot.inputs], np.r_[slot.outputs])
        for box, slot in enumerate(remainder.slots)
    ]


class Terms(NamedTuple):
    """The parts of the log density that need no box and that do, and the tempered gradient."""

    free: np.ndarray
    paid: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True)
class EmulatedDensity:
    """`emulators` has one for each part. The likelihood is raised to the `power`."""

    remainder: Remainder
    parts: Sequence[Part]
    emulators: Sequence[Emulator]
    power: float = 1.0

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's log density and gradient: -inf and 0 where there are none."""
        free, paid, gradient = self.terms(x)
        with np.errstate(all="ignore"):
            logp = free + self.power * paid
        return np.where(np.isfinite(logp), logp, -np.inf), gradient

    def terms(self, x: np.ndarray) -> Terms:
        """Return the log density's two parts, which are -inf where there are none."""
        pieces = np.array_split(x, min(len(x) * self.remainder.length // MOST_NUMBERS + 1, len(x)))
        found = zip(*(self._evaluate(piece)[1] for piece in pieces), strict=True)
        return Terms._make(map(np.concatenate, found))

    def with_outputs(self, x: np.ndarray) -> np.ndarray:
        """Return the rows z: each point, followed by the emulated outputs."""
        return self._evaluate(x)[0]

    def expected_error(self, x: np.ndarray) -> np.ndarray:
        """Return the sd of each row's tempered log density, by the emulators' own account."""
        inputs = self.remainder.inputs(self.with_outputs(x))
        pairs = zip(self.parts, self.emulators, strict=True)
        return np.sqrt(
            np.nan_to_num(sum(own.variance(inputs[:, part.inputs]) for part, own in pairs))
        )

    @np.errstate(all="ignore")
    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, Terms]:
        heartbeat.beat()
        remainder, penalty = self.remainder, np.zeros(len(x))
        z = np.ones((len(x), remainder.length))
        z[:, : remainder.size], way_back = x, []
        for stage in remainder.stages:
            inputs, chain_rules = remainder.inputs(z), []
            slopes = np.zeros(inputs.shape)
            for part, emulator in zip(self.parts, self.emulators, strict=True):
                if part.box not in stage:
                    continue
                z[:, part.outputs], pull_back = emulator.predict(inputs[:, part.inputs])
                chain_rules.append((part, pull_back))
                if part.failure is not None:
                    value, slope = _penalty(part.failure, inputs[:, part.inputs])
                    penalty += value
                    slopes[:, part.inputs] += self.power * slope
            way_back.append((slopes, chain_rules))
        free, paid, gradient = remainder.terms(z, self.power)
        for slopes, chain_rules in reversed(way_back):
            for part, pull_back in chain_rules:
                slopes[:, part.inputs] += pull_back(gradient[:, part.outputs])
            remainder.add_pulled_back(z, slopes, gradient)
        free, paid = (np.where(np.isfinite(own), own, -np.inf) for own in (free, paid + penalty))
        gradient = gradient[:, : remainder.size]
        return z, Terms(free, paid, np.where(np.isfinite(gradient), gradient, 0.0))


def _penalty(failure: Emulator, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return it and its slopes. It stays small near the edge, which may lie further out."""
    label, pull_back = failure.predict(inputs)
    label = np.clip(label, 0, 1)
    slopes = pull_back(4 * label**3 * (label < 1))
    return -FAILURE_PENALTY * label[:, 0] ** 4, -FAILURE_PENALTY * slopes
