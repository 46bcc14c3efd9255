"""Telling whether a checkpoint is of the run that is asked for, and taking it up."""

import copy
import hashlib
import itertools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable

from pymc_rb.chain.notices import reports_of
from pymc_rb.driver.checkpoint.store import Checkpoint
from pymc_rb.driver.tasks.goal import Sizing
from pymc_rb.driver.tasks.job import Job, Progress
from pymc_rb.driver.tasks.paid_density import TIMED_OUT
from pymc_rb.driver.tasks.storage import Labels, Storage
from pymc_rb.model.block import Kind
from pymc_rb.model.density import RAISED
from pymc_rb.model.noise import most_luck
from pymc_rb.moves.learned import Learned
from pymc_rb.numerics.angles import turned
from pymc_rb.stored.report import Caveat

LATEST_POINTS, EXTREME_POINTS = 2, 7  # evaluated again, besides one that was impossible
TOLERANCE = 1e-6  # of a log density: far above what another compilation changes


def sizing_for(checkpoint: Checkpoint, asked: Sizing, tune: int | None) -> tuple[Sizing, bool]:
    """Return the warm-up's size, and whether it outgrows the saved one.

    The saved size holds, unless a budget cut that warm-up short and is now larger.
    """
    if checkpoint.settings is None:
        return asked, False
    saved = Sizing(*checkpoint.settings.get("sizing", [checkpoint.settings["tune"]]))
    if asked.budget > saved.budget and _was_cut(checkpoint, saved):
        return asked, True
    is_plain = tune is not None and "sizing" not in checkpoint.settings
    return (Sizing(tune or 0) if is_plain else saved), False  # so that another `tune` is refused


def _was_cut(checkpoint: Checkpoint, sizing: Sizing) -> bool:
    chains = [
        s.progress.chain for _, s in checkpoint.segments() if not s.pieces and s.progress.chain
    ]
    if sizing.shared_calls and checkpoint.kept_warmup() is None:
        return True  # it has not ended, so nothing is lost by giving it more
    walks = not chains or any(not isinstance(chain.tuned, Learned) for chain in chains)
    cuts = Caveat.SEARCH_CUT | Caveat.LEARNING_CUT
    return (walks and sizing.short_of_tune) or any(r.caveats & cuts for r in reports_of(chains))


def resume(
    checkpoint: Checkpoint,
    storage: Storage,
    seeded: bool,
    labels: Labels,
    sizing: Sizing,
    outgrown: bool,
) -> Storage:
    """Return a fresh `storage` with what was saved, or refuse and leave the file as it is."""
    settings, fresh = _settings(storage, seeded), copy.deepcopy(storage.progress)
    settings |= {"sizing": list(sizing)} if sizing != Sizing(sizing.tune) else {}
    saved = checkpoint.settings or settings
    free = ("tune", "sizing") if outgrown else ()
    if differing := [
        n for n in settings | saved if settings.get(n) != saved.get(n) and n not in free
    ]:
        values = [
            name
            if "digest" in str(saved.get(name))
            else f"{name} ({saved.get(name)} then, {settings.get(name)} now)"
            for name in differing[:4]
        ]
        raise _refusal(checkpoint, f"differs from this call in {', '.join(values)}")
    job, draws = storage.job, storage.draws
    if outgrown:
        storage = Storage(replace(job, tune=saved["tune"]), storage.progress)
    for chain, segment in checkpoint.segments():
        storage.add(chain, segment)
    _check_density(checkpoint, storage)
    if outgrown:
        storage = Storage(job, _back_in_warmup(checkpoint, storage, fresh, job))
    to_come = storage.bytes_per_draw * max(draws - int(storage.lengths.min()), 0)
    checkpoint.begin(settings, to_come, labels, storage.progress if outgrown else None)
    if again := [i for i, p in enumerate(storage.progress) if p.restarted and p.chain is None]:
        for chain in again:
            checkpoint.forget_calls(chain)
        warnings.warn(
            f"Chains {again} were saved in warm-up by an earlier release, and begin it again.",
            UserWarning,
            stacklevel=3,
        )
    return storage


def _back_in_warmup(
    checkpoint: Checkpoint, old: Storage, fresh: list[Progress], job: Job
) -> list[Progress]:
    """Return chains that have no draws, but the shared warm-up's points and the calls so far."""
    first = old.progress[0] if old.progress[0].shares else checkpoint.kept_warmup()
    if first is None or first.chain is None or first.chain.warmup is None:
        return [replace(fresh[0], calls_before=old.calls()), *fresh[1:]]
    assert job.sampler.pipeline is not None
    first.chain.warmup_evaluations, first.chain.unrecorded_evaluations = old.calls(), 0
    first.chain.warmup.resume(job.sampler.pipeline, changed=True)
    return [first, *fresh[1:]]


def _refusal(checkpoint: Checkpoint, problem: str) -> ValueError:
    return ValueError(
        f"The run in the checkpoint {checkpoint.path} {problem}. The file is unchanged. Repeat the "
        "original call to continue it, or choose another path to start afresh."
    )


def _digest(values: Any) -> str:
    # Single precision hides the last bits, which may differ between machines.
    array = np.asarray(values)
    data = (
        array.astype(np.float32).tobytes() if array.dtype.kind in "biuf" else repr(values).encode()
    )
    return f"digest {hashlib.sha256(data).hexdigest()[:16]} of {array.shape}"


def _settings(storage: Storage, seeded: bool) -> dict[str, Any]:
    job, first = storage.job, storage.progress[0]
    sampler, block = job.sampler, job.sampler.block
    model, move, pipeline = block.model, sampler.move, sampler.pipeline
    rng, proposal = np.random.default_rng(0), np.zeros(block.size)
    steps = move.draw(rng, 8, move.untuned(), job.limits).step
    if propose := move.proposer(rng):
        propose(first.start, proposal)
    data = {
        v.name: v.get_value() for v in model.named_vars.values() if isinstance(v, SharedVariable)
    }
    data |= {
        rv.name: model.rvs_to_values[rv].data
        for rv in model.observed_RVs
        if hasattr(model.rvs_to_values[rv], "data")
    }
    seed = copy.deepcopy(first.rng).random(4)
    return {
        "the model's variables": [
            f"{n}{list(s)}" for n, s in zip(block.names, block.shapes, strict=True)
        ],
        **{f"the data {name!r}": _digest(values) for name, values in data.items()},
        "the variables stored": job.outputs.keys,
        "chains": len(storage.progress),
        "tune": job.tune,
        "discard_tuned_samples": not job.keep_tuning,
        "random_seed": _digest(seed) if seeded else None,
        "initvals": _digest([p.start for p in storage.progress]) if seeded else None,
        "k": sampler.k,
        "control_variate": sampler.control_variate,
        "learn_proposal": bool(pipeline and pipeline.learns),
        "explore": pipeline.effort if pipeline else 0,
        "warm_start": None
        if not pipeline or pipeline.earlier is None
        else _digest(pipeline.earlier.x),
        "reject_on": sorted(kind.__name__ for kind in sampler.density.reject_on),
        "tune_interval": getattr(move, "interval", None),
        "the proposal": _digest(np.append(steps, proposal)),
    }


def _check_density(checkpoint: Checkpoint, storage: Storage) -> None:
    """Evaluate a few saved points again. A change that none of them touches goes unnoticed."""
    job, chains = storage.job, [p.chain for p in storage.progress if p.chain is not None]
    lines = (line for chain in range(len(storage.progress)) for line in checkpoint.journal(chain))
    points = itertools.chain(((c.x, c.logp) for c in chains), ((x, e.logp) for _, x, e in lines))
    noise = max((chain.noise.sd for chain in chains), default=0.0)
    latest = itertools.islice((p for p in points if TIMED_OUT < p[1] < np.inf), LATEST_POINTS)
    positions, logp = _positions(storage), storage.kept("sample_stats/rb_logp")
    extremes = [] if positions is None or logp is None else _extremes(positions, logp)
    for x, then in [*latest, *extremes]:
        now = job.evaluate(x).logp
        if not abs(now - then) <= TOLERANCE * (1 + 1e-3 * abs(then)):
            # Noise that the run had not yet measured shows in a repeat.
            noise = noise or 3 * abs(job.evaluate(x).logp - now)
            if not abs(now - then) <= most_luck(noise, 8):
                problem = f"a log density of {then:.9g} where this model has {now:.9g}"
                raise _refusal(
                    checkpoint, f"had {problem}, so the likelihood, a prior or the data differ"
                )
    if noise:
        return
    for y in _nearest_impossible(storage):
        if RAISED < (now := job.evaluate(y).logp) < np.inf:
            problem = f"an impossible point where this model has a log density of {now:.9g}"
            raise _refusal(checkpoint, f"had {problem}, so the likelihood or a prior differs")
    if positions is not None and len(positions):
        for key, values in job.outputs(positions[-1:], job.sampler.density.by_products).items():
            stored: Any = storage.kept(key)
            if not np.allclose(values[0], stored[-1], 1e-5, equal_nan=True):
                raise _refusal(checkpoint, f"computed {key.partition('/')[2]!r} in another way")


def _positions(storage: Storage) -> np.ndarray | None:
    """Return the kept draws as the density takes them, if all their coordinates are stored."""
    sampler = storage.job.sampler
    reals = storage.kept("sample_stats/rb_position")
    if sampler.has_xi or not storage.lengths.any():
        return reals if sampler.has_xi else None
    block = sampler.block
    positions = np.empty((storage.lengths.sum(), block.size))
    positions[:, block.kinds == Kind.REAL] = 0.0 if reals is None else reals
    for name, where in zip(block.names, block.slices, strict=True):
        if (block.kinds[where] != Kind.REAL).any():
            if (values := storage.kept(f"posterior/{name}")) is None:
                return None
            positions[:, where] = values.reshape(len(positions), -1)
    return positions


def _extremes(positions: np.ndarray, logp: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """Return draws that between them reach as far as they can to each side of each coordinate."""
    if not len(positions):
        return []
    outermost = np.unique([positions.argmin(axis=0), positions.argmax(axis=0)])
    scores = (positions[outermost] - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    reach, chosen = np.maximum(np.hstack([scores, -scores]), 0.0), list[int]()
    while reach.any() and len(chosen) < EXTREME_POINTS:
        chosen.append(best := int(reach.sum(axis=1).argmax()))
        reach = np.maximum(reach - reach[best], 0.0)
    return [(positions[row].copy(), float(logp[row])) for row in outermost[chosen]]


def _nearest_impossible(storage: Storage) -> list[np.ndarray]:
    """Return the most central proposal that had no density, since a wall may have been moved."""
    fields = "position", "proposal", "proposal_logp", "raised"
    x, y, logp, raised = (storage.kept(f"sample_stats/rb_{field}") for field in fields)
    if x is None or y is None or not len(y):
        return []
    y = y[
        (logp == -np.inf)
        & (raised == 0)
        & np.isfinite(y).all(axis=1)
        & storage.job.limits.contain(y)
    ]
    for chain in (progress.chain for progress in storage.progress if progress.chain):
        if isinstance(chain.tuned, Learned):  # whose far draws were rejected without a call
            y = y[chain.tuned.proposal.contains(turned(y, chain.tuned.proposal.turn))]
    if not (len(y) and storage.job.sampler.move.compiles):  # a user's proposal may itself refuse
        return []
    return [y[np.abs((y - x.mean(axis=0)) / (x.std(axis=0) + 1e-12)).sum(axis=1).argmin()]]
