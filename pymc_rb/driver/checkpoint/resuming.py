"""Telling whether a checkpoint is of the run that is asked for, and taking it up."""

import copy
import hashlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable

from pymc_rb.chain.notices import reports_of
from pymc_rb.driver.checkpoint.comparing import differences
from pymc_rb.driver.checkpoint.states import progress_from, state_arrays
from pymc_rb.driver.tasks.goal import Sizing
from pymc_rb.driver.tasks.job import Job
from pymc_rb.driver.tasks.progress import Progress
from pymc_rb.driver.tasks.storage import Labels, Storage, positions_in
from pymc_rb.model.outputs import Arrays
from pymc_rb.moves.scales import Scales
from pymc_rb.stored.checkpoint.store import WARMUP, Checkpoint, Piece
from pymc_rb.stored.report import Caveat, Emulation

_STORED = "the variables stored"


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
    assert checkpoint.settings is not None
    states = filter(None, map(checkpoint.state, range(checkpoint.settings["chains"])))
    chains = [progress.chain for progress in map(progress_from, states) if progress.chain]
    if sizing.shared_calls and checkpoint.state(WARMUP) is None:
        return True  # it has not ended, so nothing is lost by giving it more
    walks = not chains or any(isinstance(chain.tuned, Scales) for chain in chains)
    cuts = Caveat.SEARCH_CUT | Caveat.LEARNING_CUT
    return (walks and sizing.short_of_tune) or any(r.caveats & cuts for r in reports_of(chains))


class Resumption:
    """Reads a checkpoint into `saved`, or refuses it and leaves the file as it is."""

    def __init__(
        self, checkpoint: Checkpoint, fresh: Storage, seeded: bool, sizing: Sizing, outgrown: bool
    ) -> None:
        self._checkpoint, self._fresh, self._outgrown = checkpoint, fresh, outgrown
        self._settings = _settings(fresh, seeded)
        if sizing != Sizing(sizing.tune):
            self._settings["sizing"] = list(sizing)
        then = checkpoint.settings or self._settings
        self._compare_settings(then)
        self._has_new_columns = False
        self.saved = Storage(replace(fresh.job, tune=then["tune"]), copy.deepcopy(fresh.progress))
        for chain in range(len(fresh.progress)):
            if (state := checkpoint.state(chain)) is not None:
                progress = progress_from(state)
                pieces = map(self._with_todays_columns, checkpoint.pieces(chain, progress.done))
                self.saved.add(chain, progress, pieces)
        if (state := checkpoint.state(WARMUP)) is not None:
            self.saved.shared = progress_from(state)

    def take_up(self, labels: Labels) -> Storage:
        """Compare the densities, begin to write, and return the storage to go on with."""
        checkpoint, storage, anew = self._checkpoint, self.saved, None
        if difference := next(differences(storage), None):
            raise _refusal(checkpoint, difference)
        if self._outgrown:
            job = self._fresh.job
            storage = Storage(job, _back_in_warmup(storage, self._fresh.progress, job))
        if self._outgrown or self._has_new_columns:
            anew = {i: (state_arrays(p), storage.pieces(i)) for i, p in enumerate(storage.progress)}
            if not self._outgrown and (warmup := checkpoint.state(WARMUP)):
                anew[WARMUP] = warmup, []
        to_come = storage.bytes_per_draw * max(self._fresh.draws - int(storage.lengths.min()), 0)
        checkpoint.begin(self._settings, labels.arrays(), to_come, anew)
        if again := [i for i, p in enumerate(storage.progress) if p.restarted and p.chain is None]:
            warnings.warn(
                f"Chains {again} were saved in warm-up by an earlier release, and begin it again.",
                UserWarning,
                stacklevel=4,
            )
        return storage

    def _compare_settings(self, then: dict[str, Any]) -> None:
        now, sampler = self._settings, self._fresh.job.sampler
        free = ["chosen seed", "tune", "sizing"] if self._outgrown else ["chosen seed"]
        # Pointwise densities that cost no calls can be added for the draws so far.
        added = set(now[_STORED]) - set(then[_STORED])
        can_add = sampler.density.compiles and all(key.startswith("log_") for key in added)
        if can_add and set(then[_STORED]) <= set(now[_STORED]):
            free.append(_STORED)
        differing = [n for n in now | then if now.get(n) != then.get(n) and n not in free]
        values = [
            n if "digest" in str(then.get(n)) else f"{n} ({then.get(n)} then, {now.get(n)} now)"
            for n in differing[:4]
        ]
        if values:
            raise _refusal(self._checkpoint, f"differs from this call in {', '.join(values)}")

    def _with_todays_columns(self, piece: Piece) -> Piece:
        """A later release may know the prior's mass, and pointwise densities may be added."""
        job, (first, arrays) = self._fresh.job, piece
        columns, count = job.sampler.columns, len(arrays["sample_stats/rb_draw"])
        keys = [*job.outputs.keys, *(f"sample_stats/{name}" for name in columns.dtypes_shapes)]
        if set(keys) <= set(arrays):
            return piece
        self._has_new_columns = True
        new: Arrays = {
            f"sample_stats/{k}": np.full(count, v) for k, v in columns.constants().items()
        }
        new["sample_stats/rb_solved"] = np.ones(count, bool)
        if not set(job.outputs.keys) <= set(arrays):
            if (positions := positions_in(arrays.get, job.sampler)) is None:
                raise _refusal(
                    self._checkpoint, "lacks variables that the pointwise densities need"
                )
            new |= job.outputs(positions, lambda _: ())
        return first, {key: arrays[key] if key in arrays else new[key] for key in keys}


def _back_in_warmup(old: Storage, fresh: list[Progress], job: Job) -> list[Progress]:
    """Return chains that have no draws, but the shared warm-up's points and the calls so far."""
    first = old.progress[0] if old.progress[0].shares else old.shared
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
    turned_off = pipeline and pipeline.learns and pipeline.emulation == Emulation.TURNED_OFF
    seed = copy.deepcopy(first.rng).random(4)
    return {
        "the model's variables": [
            f"{n}{list(s)}" for n, s in zip(block.names, block.shapes, strict=True)
        ],
        **{f"the data {name!r}": _digest(values) for name, values in data.items()},
        _STORED: job.outputs.keys,
        "chains": len(storage.progress),
        "tune": job.tune,
        "discard_tuned_samples": not job.keep_tuning,
        "random_seed": _digest(seed) if seeded else None,
        "chosen seed": None if seeded else job.origin.get("random_seed"),
        "initvals": _digest([p.start for p in storage.progress]) if seeded else None,
        "k": sampler.k,
        "control_variate": sampler.control_variate,
        "learn_proposal": bool(pipeline and pipeline.learns),
        "emulate": False if turned_off else None,  # which is how an older checkpoint reads
        "exact": False if pipeline and not pipeline.is_exact else None,
        "explore": pipeline.effort if pipeline else 0,
        "warm_start": None
        if not pipeline or pipeline.earlier is None
        else _digest(pipeline.earlier.x),
        "reject_on": sorted(kind.__name__ for kind in sampler.density.reject_on),
        "tune_interval": getattr(move, "interval", None),
        "the proposal": _digest(np.append(steps, proposal)),
    }
