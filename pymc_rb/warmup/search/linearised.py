"""Ascending for few calls, by replacing each box with a plane.

A plane takes a call for each of a box's inputs, for all boxes at once, however many parameters the
model has. The rest of the model is exact, so Newton's method climbs it for no calls. It stays
within a *radius* of the last point, which grows while the real density agrees with the plane's.

The highest point of a hierarchical model lies in a funnel's neck, where there is no mass. So the
climb is on Laplace's log mass: the log density, less half the log determinant of its Hessian.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_rb.approximation.emulated_density import EmulatedDensity
from pymc_rb.warmup.emulation.curves import Curves
from pymc_rb.warmup.modes import GiveUp, Mode
from pymc_rb.warmup.pool import Asks, answered_by, together
from pymc_rb.warmup.search import scans
from pymc_rb.warmup.space import Space

MOST_PLANES, NEWTON_STEPS = 30, 8  # in an ascent, and on each plane
FIRST_RADIUS, LEAST_RADIUS, MOST_RADIUS = 0.7, 1e-4, 2.0  # in the prior's spread
PROBE = 0.1  # in posterior sds: a plane's points are near, but clear of a solver's tolerance
SMALL_GAIN = 0.5  # in log density, below which an ascent has arrived
LEAST_CURVATURE = 0.25  # in the prior's spread, so that a flat direction gets a finite length
DAMPINGS = np.append(0.0, 10.0 ** np.arange(-6.0, 1.0))  # as shares of the largest curvature
STEP_LENGTHS = np.array([1.0, 0.3])
# The subjects of a hierarchical model are alike, so only some of their coordinates are profiled.
PROFILES_PER_INPUT, LEAST_PROFILES = 2, 8


@dataclass
class Linearised:
    """The climber for a model whose boxes give curves."""

    curves: Curves
    knows_curvature = True

    def ascend(self, start: Mode, give_up: GiveUp) -> Asks[Mode]:
        """Return the end of an ascent, or the start if no plane can be fitted there."""
        table, space, x = self.curves.table, self.curves.space, start.x
        top, top_plane, radius, promised = start, None, FIRST_RADIUS, 0.0
        root = np.diag(0.1 * space.step)
        for _ in range(MOST_PLANES):
            directions = _directions(table.most_inputs + 1, space.size, self.curves.rng)
            points = np.vstack([x, x + PROBE * directions @ root.T])
            logp = yield points
            plane = table.linearised(points[logp > -np.inf]) if logp[0] > -np.inf else None
            here = plane and Mode(x, logp[0], _curvature(plane, x, space).mode.root)
            if here and top_plane is None:
                top, top_plane = here, plane
            elif here and (gain := here.log_mass - top.log_mass) > 0:
                top, top_plane = here, plane
                radius = min(2 * radius, MOST_RADIUS) if gain > promised / 2 else radius / 2
            else:
                radius = np.abs((x - top.x) / space.scale)[table.feeds].max(initial=0.0) / 4
            if top_plane is None:
                return Mode(x, logp[0], start.root, regular=False)
            if (yield from give_up(top.x, top.logp)):
                break
            end, promised = climb(top_plane, top.x, space, np.where(table.feeds, radius, np.inf))
            behind = (
                max((mode.logp for mode in self.curves.findings.modes), default=-np.inf) - top.logp
            )
            if promised < max(SMALL_GAIN, behind / MOST_PLANES) or radius < LEAST_RADIUS:
                break
            x, root = end.x, end.root
        return top

    def profiles(self, mode: Mode, rugged: set[int]) -> Asks[list[scans.Profile]]:
        """Return those through a mode. Along a coordinate that enters no box they cost nothing."""
        table, space, rng = self.curves.table, self.curves.space, self.curves.rng
        paid = rng.permutation(np.flatnonzero(table.feeds)).tolist()
        if not rugged:
            del paid[max(PROFILES_PER_INPUT * table.most_inputs, LEAST_PROFILES) :]

        def along(columns: list[int]) -> Asks[list[scans.Profile]]:
            return together(
                [scans.profile(mode, j, j in rugged, space, rng, not rugged) for j in columns]
            )

        free = along(np.flatnonzero(~table.feeds).tolist())
        found = answered_by(partial(table.density_beside, solved=mode.x), free)
        return sorted(found + (yield from along(paid)), key=lambda profile: profile.column)


def climb(
    density: EmulatedDensity,
    x: np.ndarray,
    space: Space,
    reach: np.ndarray | float = np.inf,
    steps: int = NEWTON_STEPS,
) -> tuple[Mode, float]:
    """Take damped Newton steps within `reach` of x. Return the end, and the gain in log mass."""
    low, high = space.within_reach(x)
    low, high = np.maximum(low, x - reach * space.scale), np.minimum(high, x + reach * space.scale)
    here = first = _curvature(density, x, space)
    longest, of_volume = MOST_RADIUS, _slope_of_volume(density, here)
    for _ in range(steps):
        slope = (here.gradient + of_volume) * space.scale
        sizes = np.abs(here.sizes) + LEAST_CURVATURE
        moves = (slope @ here.axes / (sizes + DAMPINGS[:, None] * sizes.max())) @ here.axes.T
        moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True) / longest, 1.0)
        moves = np.vstack([length * space.scale * moves for length in STEP_LENGTHS])
        moves = np.clip(here.mode.x + moves, low, high) - here.mode.x
        gains = density(here.mode.x + moves)[0] - here.mode.logp + moves @ of_volume
        if not gains.max() > SMALL_GAIN / 10:
            break
        there = _curvature(density, here.mode.x + moves[gains.argmax()], space)
        if there.mode.log_mass > here.mode.log_mass:
            here, longest = there, min(2 * longest, MOST_RADIUS)
            of_volume = _slope_of_volume(density, here)
        else:
            longest = np.abs(moves[gains.argmax()] / space.scale).max() / 4
    return here.mode, here.mode.log_mass - first.mode.log_mass


class _Curvature(NamedTuple):
    """Laplace's approximation at a point, and the Hessian's eigenvalues in the prior's spread."""

    mode: Mode
    gradient: np.ndarray
    sizes: np.ndarray
    axes: np.ndarray


def _curvature(density: EmulatedDensity, x: np.ndarray, space: Space) -> _Curvature:
    span = 1e-6  # the gradients are exact, so their differences can be short
    logp, gradients = density(np.vstack([x, x + span * np.diag(space.scale)]))
    gradients = np.clip(gradients, -1e100, 1e100)
    hessian = (gradients[0] - gradients[1:]) * space.scale / span * (logp[1:, None] > -np.inf)
    sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = space.scale[:, None] * axes / np.sqrt(np.abs(sizes) + LEAST_CURVATURE)
    return _Curvature(Mode(x, float(logp[0]), root), gradients[0], sizes, axes)


def _slope_of_volume(density: EmulatedDensity, here: _Curvature) -> np.ndarray:
    """Return the gradient of the log volume, from second differences of the gradient."""
    span, axes = 0.02, here.mode.root.T  # in sds
    logp, gradients = density(here.mode.x + span * np.vstack([axes, -axes]))
    bends = (gradients[: len(axes)] + gradients[len(axes) :] - 2 * here.gradient) / span**2
    is_known = (logp > -np.inf).reshape(2, -1).all(axis=0)
    return np.clip((np.sign(here.sizes) * is_known) @ bends / 2, -1e100, 1e100)


def _directions(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return random rows with a mean square of 1, as many of them orthogonal as can be."""
    turned = np.linalg.qr(rng.standard_normal((max(count, size), min(count, size))))[0]
    return (turned if count > size else turned.T) * np.sqrt(max(count, size))
