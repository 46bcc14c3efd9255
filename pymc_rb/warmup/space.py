"""What warm-up knows before any call: the prior's draws, its scale and its plausible range."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from pymc_rb.numerics.angles import wrapped
from pymc_rb.warmup.pool import Asks

BANK = 400  # prior draws from which the scales are read
REACH = 2.6  # times the distance to the 2.5% or 97.5% quantile: 5 sds of a normal prior
LOG_ODDS = np.linspace(-5, 5, 9)
BY_LENGTH = 0.4  # of a scan's points are spread evenly over the plausible range, not by the prior


class Prior(Protocol):
    """A model's prior, on the scale that is sampled."""

    whole: np.ndarray  # whether each coordinate is an integer
    unordered: np.ndarray  # whether it is a category
    saturates: np.ndarray  # whether it is the log-odds within an interval
    circular: np.ndarray  # whether it is an angle
    exchanges: list[np.ndarray]  # orders of the coordinates that swap two like components
    dequantised: bool  # whether integers have a uniform fraction added, for a proposal to be fitted

    def draw(self, rng: np.random.Generator, count: int, start: np.ndarray) -> np.ndarray:
        """Return draws; for an improper prior, points spread around `start`."""

    def log_density(self, points: np.ndarray) -> np.ndarray | None:
        """Return the prior's part of the log density; None if that is all of it, or needs a box."""


@dataclass(frozen=True)
class Space:
    """The prior's median and spread in each coordinate, and the range that it makes plausible."""

    prior: Prior
    draw: Callable[[int], np.ndarray]
    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    quantiles: np.ndarray  # at LOG_ODDS
    step: np.ndarray  # a first guess at the posterior's sd

    @classmethod
    def of(
        cls, prior: Prior, rng: np.random.Generator, start: np.ndarray, step: np.ndarray
    ) -> "Space":
        """Measure a prior. `step` is the user's scale for the walk."""
        bank = prior.draw(rng, BANK, start)
        low, lower, centre, upper, high = np.quantile(bank, [0.025, 0.16, 0.5, 0.84, 0.975], axis=0)
        scale = np.maximum(
            (upper - lower) / 2, np.where(prior.whole, 0.5, 1e-12 * (1 + abs(centre)))
        )
        spare = [bank]

        def draw(count: int) -> np.ndarray:
            rows = np.concatenate([spare[0], prior.draw(rng, max(count - len(spare[0]), 0), start)])
            spare[0] = rows[count:]
            return rows[:count]

        low = centre - REACH * np.maximum(centre - low, scale)
        high = centre + REACH * np.maximum(high - centre, scale)
        quantiles = np.quantile(bank, special.expit(LOG_ODDS), axis=0)
        return cls(prior, draw, centre, scale, low, high, quantiles, np.minimum(0.15 * scale, step))

    def around(self, x: np.ndarray, rng: np.random.Generator) -> "Space":
        """Return a space whose draws keep near x."""
        scale = np.maximum(self.step, 0.5 * self.prior.whole)

        def draw(count: int) -> np.ndarray:
            return self.rounded(x + rng.logistic(0, scale / special.logit(0.84), (count, len(x))))

        low, high = self.within_reach(x)
        return Space(self.prior, draw, x, scale, low, high, self.quantiles, self.step)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.centre)

    def evenly_spaced(self, column: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return one coordinate's values that cover its prior with no chance gaps, in any order."""
        levels = special.logit((rng.permutation(count) + rng.random()) / max(count, 1))
        return np.interp(levels, LOG_ODDS, self.quantiles[:, column])

    def across(self, column: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return such values that also reach its plausible ends, where a prior has few draws."""
        shares = (rng.permutation(count) + rng.random()) / count
        levels = np.concatenate([[0.0], special.expit(LOG_ODDS), [1.0]])
        ends = self.low[column], self.high[column]
        if self.prior.circular[column]:
            ends = -np.pi, np.pi
        knots = np.concatenate([ends[:1], np.clip(self.quantiles[:, column], *ends), ends[1:]])
        by_length = (knots - ends[0]) / (ends[1] - ends[0])
        return np.interp(shares, (1 - BY_LENGTH) * levels + BY_LENGTH * by_length, knots)

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Return the points with whole numbers where they must be."""
        return np.where(self.prior.whole & (not self.prior.dequantised), np.round(points), points)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Return the points with their angles between -pi and pi."""
        is_outside = self.prior.circular & ((points < -np.pi) | (points >= np.pi))
        return np.where(is_outside, wrapped(points), points)

    def around_the_circle(self, stage: Asks[Any]) -> Asks[None]:
        """Run a stage whose angles may pass pi, which would otherwise be a wall that stops it."""
        logp: Any = None
        with suppress(StopIteration):
            while True:
                logp = yield self.wrapped(stage.send(logp))

    def within_reach(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the range for a step from x: the plausible one, or more if x lies beyond that."""
        beyond = x + 0.5 * (x - self.centre)
        return np.minimum(self.low, beyond), np.maximum(self.high, beyond)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of independent logistic coordinates that resemble the prior."""
        u = np.abs(points - self.centre) / self._logistic_scale
        return -(u + 2 * np.log1p(np.exp(-u)) + np.log(self._logistic_scale)).sum(axis=1)

    def draw_from_reference(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return draws whose density is `logpdf`, kept to the plausible range."""
        points = self.centre + rng.logistic(0, self._logistic_scale, (count, self.size))
        return self.rounded(points[((self.low <= points) & (points <= self.high)).all(axis=1)])

    def redraw(self, rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
        """Return the points with one coordinate each drawn anew, reversibly for `logpdf`."""
        columns, fresh = rng.integers(self.size, size=len(points)), points.copy()
        deviates = self._logistic_scale[columns] * special.logit(rng.random(len(points)))
        fresh[np.arange(len(points)), columns] = self.centre[columns] + deviates
        return fresh

    @property
    def _logistic_scale(self) -> np.ndarray:
        return self.scale / special.logit(0.84)
