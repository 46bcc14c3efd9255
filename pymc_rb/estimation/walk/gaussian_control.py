"""A control variate from a Gaussian approximation, which takes out the proposals' noise.

Whiten so that the Gaussian is N(0, I), and let r be the posterior's density over its. The
autoregression K(x, y) = N(y; rho x, 1 - rho^2) is reversible for the Gaussian, so with q the
density of the proposal that was really used, and dG = G(y) - G(x),

    E[K/q alpha dG] = 0 in equilibrium,     alpha = 2 r(y) / (r(x) + r(y))
    E[K/q dG | x] = m(x), in closed form

whatever the posterior is. For any g(x) the control K/q (alpha - g) dG + g m(x) therefore has
mean zero. With g = 2 / (r(x) + 1), the proposal drops out of it as r nears 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_rb.approximation.gaussian import MOST_QUADRATIC, best_gaussian, coefficient_count
from pymc_rb.approximation.points import Points
from pymc_rb.estimation.walk.features import Features
from pymc_rb.stored.record import Record

FIT_POINTS = 4000  # that the Gaussian is fitted to, or more if it has many coefficients


@dataclass(frozen=True)
class _ChainKernel:
    """K for one run of a chain, on the axes where its proposal has independent coordinates."""

    rows: slice
    to_axes: np.ndarray
    from_axes: np.ndarray
    rho: np.ndarray
    variance: np.ndarray
    log_constant: float


@dataclass(frozen=True)
class GaussianControl:
    """The Gaussian's mean, the median and spread of log r before scaling, and each chain's K."""

    mean: np.ndarray
    level: float
    misfit: float
    kernels: list[list[_ChainKernel]]

    @classmethod
    def fit(cls, record: Record) -> "GaussianControl | None":
        """Return the Gaussian, or None unless each chain made one fixed Gaussian walk."""
        runs = [(chain, rows) for chain in range(len(record.draw)) for rows in record.runs(chain)]
        factors = [_proposal_factor(record, *run) for run in runs]
        known = [factor for factor in factors if factor is not None]
        if len(known) < len(factors):
            return None
        size = record.position.shape[-1]
        chains, draws = np.nonzero(record.accepted)
        wanted = max(FIT_POINTS, 3 * coefficient_count(min(size, MOST_QUADRATIC)))
        every = max(1, len(chains) // wanted)
        rows = chains[::every], draws[::every]
        points, logp = record.position[rows], record.logp[rows]
        if len(points) < 4 * size + 4:
            return None
        try:
            mean, root = _gaussian(record, points, logp, every)
            whiten = np.linalg.inv(root)
            kernels: list[list[_ChainKernel]] = [[] for _ in record.draw]
            for (chain, run), factor in zip(runs, known, strict=True):
                kernels[chain].append(_chain_kernel(run, root, whiten, factor))
        except np.linalg.LinAlgError:
            return None
        log_r = logp + 0.5 * np.sum(((points - mean) @ whiten.T) ** 2, axis=1)
        level = float(np.median(log_r))
        # Scaled like an sd, but not thrown by one long visit to a tail.
        return cls(mean, level, 1.25 * float(np.abs(log_r - level).mean()), kernels)

    def shortfall(self, record: Record, chain: int, rows: slice) -> np.ndarray:
        """Return 1 - g, or 0 if negative: it nears 1 where the posterior has the heavier tail."""
        x = self.kernels[chain][0].to_axes @ (record.position[chain, rows] - self.mean).T
        log_r = record.logp[chain, rows] + 0.5 * (x * x).sum(axis=0) - self.level
        return np.tanh(np.maximum(log_r, 0.0) / 2)

    def control(
        self,
        record: Record,
        chain: int,
        rows: slice,
        weights: np.ndarray,
        features: Features,
        here: np.ndarray,
        change: np.ndarray,
    ) -> np.ndarray:
        """Return the control at some rows, given G(x) as `here` and dG as `change`."""
        start, stop, _ = rows.indices(record.draw.shape[1])
        parts = []
        for kernel in self.kernels[chain]:
            first, end = max(start, kernel.rows.start), min(stop, kernel.rows.stop)
            if first < end:
                at, own = (chain, slice(first, end)), slice(first - start, end - start)
                noisy, drift = self._terms(kernel, record, at, features, here[:, own])
                # xi depends on the proposals, so it may weight only the term that does not.
                parts.append(noisy * change[:, own] + weights[own] * drift)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _terms(
        self, kernel: _ChainKernel, record: Record, at: Any, features: Features, here: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return K/q (alpha - g), and g m(x)."""
        x = kernel.to_axes @ (record.position[at] - self.mean).T
        y = kernel.to_axes @ (record.proposal[at] - self.mean).T
        centre = kernel.rho[:, None] * x
        noise = record.noise[at]
        exponent = np.einsum("ti,ti->t", noise, noise) - (1 / kernel.variance) @ (y - centre) ** 2
        ratio = np.exp(0.5 * exponent + kernel.log_constant)

        log_r_x = record.logp[at] + 0.5 * (x * x).sum(axis=0) - self.level
        log_r_y = record.proposal_logp[at] + 0.5 * (y * y).sum(axis=0) - self.level
        alpha, g = 2 * special.expit(log_r_y - log_r_x), 2 * special.expit(-log_r_x)

        covariance = kernel.from_axes * kernel.variance @ kernel.from_axes.T
        m = features(self.mean + (kernel.from_axes @ centre).T, covariance) - here
        return ratio * (alpha - g), g * m


def _proposal_factor(record: Record, chain: int, run: slice) -> np.ndarray | None:
    """Recover L from proposal = position + L noise, checking that it held throughout."""
    draws, size = run.stop - run.start, record.position.shape[-1]
    rows = np.linspace(run.start, run.stop - 1, min(draws, 2 * size + 100)).astype(int)
    noise, position = record.noise[chain, rows], record.position[chain, rows]
    step = record.proposal[chain, rows] - position
    if draws < size + 2 or not (np.isfinite(noise).all() and np.isfinite(step).all()):
        return None
    transposed = np.linalg.lstsq(noise, step)[0]
    error = np.abs(step - noise @ transposed).max(axis=0)
    return transposed.T if (error < 1e-5 * np.abs(step).max(axis=0)).all() else None


def _gaussian(
    record: Record, points: np.ndarray, logp: np.ndarray, every: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit to some draws. Impossible proposals show a wall, beyond which no mass should lie."""
    beyond = record.proposal[record.proposal_logp == -np.inf][::every]
    x, outside = np.concatenate([points, beyond]), np.ones(len(beyond))
    heights = np.append(logp, -np.inf * outside), np.append(logp, np.median(logp) * outside)
    return best_gaussian(Points.weighted(x, *heights, 0))


def _chain_kernel(
    rows: slice, root: np.ndarray, whiten: np.ndarray, factor: np.ndarray
) -> _ChainKernel:
    axes, widths, _ = np.linalg.svd(whiten @ factor)
    if not widths[-1] > 1e-8 * widths[0]:
        raise np.linalg.LinAlgError("The proposal is singular on the Gaussian's scale.")
    s = widths**2
    # The drift of the locally balanced proposal, which keeps K/q close to 1.
    rho = 1 / (1 + s / 2)
    variance = s * (1 + s / 4) * rho**2
    log_constant = 0.5 * float(np.log(s / variance).sum())
    return _ChainKernel(rows, axes.T @ whiten, root @ axes, rho, variance, log_constant)
