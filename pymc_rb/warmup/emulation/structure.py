"""Finding which of a box's outputs follow which of its inputs.

One call for all the subjects of a hierarchy is many small boxes in disguise, and each of those is
far easier to emulate. This is group testing: a random group of inputs is changed, and an output
that stays as it was follows none of them. A wrong guess costs only efficiency.
"""

import numpy as np

from pymc_rb.approximation.emulated_density import Part
from pymc_rb.warmup.emulation.table import Table
from pymc_rb.warmup.pool import Asks
from pymc_rb.warmup.space import Space

FEW_INPUTS = 10  # a box with no more independent ones is emulated whole
BATCH, MOST_TESTS, TRIALS = 12, 300, 6
FIRST_SHARE, MOST_SHARE = 0.1, 0.35  # of the coordinates, that a test changes
STEP = 0.3  # in the prior's spread
# Of an output's largest change. A shared adaptive time step moves all outputs a little.
UNCHANGED = 3e-3
LEAST_PROGRESS = 0.02  # tests go on while a batch rules out this share of the pairs that are left


def find_parts(table: Table, space: Space, rng: np.random.Generator) -> Asks[None]:
    """Split the table's boxes into parts, where that at least halves the number of inputs."""
    # A hierarchy's shared parameters move many inputs at once, and so would show nothing.
    moved = table.moves.sum(axis=1)
    is_local = (moved > 0) & (moved <= max(table.moves.any(axis=0).sum() / 4, 1))
    if table.most_inputs <= FEW_INPUTS or not is_local.any():
        return
    # Each coordinate always takes the same step, so that two can hardly ever cancel by chance.
    steps = STEP * space.scale * rng.uniform(0.5, 1, space.size) * rng.choice([-1, 1], space.size)
    start, groups = table.example[: space.size], np.zeros((0, space.size), bool)
    follows, share = np.ones((table.moves.shape[1], table.remainder.length), bool), FIRST_SHARE
    while len(groups) < MOST_TESTS:
        new = is_local & (rng.random((BATCH, space.size)) < share)
        groups = np.vstack([groups, new := new[new.any(axis=1)]])
        yield np.where(new, start + steps, start)
        z = table.with_outputs(np.where(groups, start + steps, start))
        change = np.abs(z - table.example)
        stays = change <= UNCHANGED * np.fmax.reduce(change, initial=0.0)
        before, follows = _pairs(table, follows), ~((groups @ table.moves).T @ stays)
        is_nested = len(groups) >= 2 * BATCH and _mostly_whole(table, follows)
        if _pairs(table, follows) > (1 - LEAST_PROGRESS) * before or is_nested:
            break
        # A test shows most if about a third of the outputs stay.
        stayed = stays[len(groups) - len(new) :, space.size :].mean()
        share = min(share / max(-np.log(stayed + 1e-3), 0.3), MOST_SHARE)
    parts = [own for part in table.parts for own in _split(part, follows)]
    if len(parts) > len(table.parts) and (yield from _hold(parts, table, is_local, space, rng)):
        table.split_into(parts)


def _hold(
    parts: list[Part], table: Table, is_local: np.ndarray, space: Space, rng: np.random.Generator
) -> Asks[bool]:
    """Try the parts elsewhere, as an input may have had no effect only because of the others.

    Each trial starts at a draw of the prior. It redraws all coordinates but those of a few parts,
    whose outputs must then stay as they are.
    """
    starts, ends = space.draw(TRIALS), space.draw(TRIALS)
    are_kept = rng.random((TRIALS, len(parts))) < 0.3
    are_kept[np.arange(TRIALS), rng.permutation(max(len(parts), TRIALS))[:TRIALS] % len(parts)] = (
        True
    )
    needs = np.array([table.moves[:, part.inputs].any(axis=1) for part in parts])
    ends = np.where((are_kept @ needs) | ~is_local, starts, ends)
    yield np.vstack([starts, ends])
    before, after = table.with_outputs(starts), table.with_outputs(ends)
    change = np.abs(after - before)
    has_moved = change > 10 * UNCHANGED * np.nanmedian(
        np.abs(before - np.roll(before, 1, axis=0)), axis=0
    )
    return not any(
        has_moved[rows][:, part.outputs].any() for part, rows in zip(parts, are_kept.T, strict=True)
    )


def _pairs(table: Table, follows: np.ndarray) -> int:
    return sum(int(follows[np.ix_(part.inputs, part.outputs)].sum()) for part in table.parts)


def _mostly_whole(table: Table, follows: np.ndarray) -> bool:
    """Return whether many outputs have never stayed, as at the end of a series in time."""
    return bool(follows[:, table.remainder.size :].all(axis=0).mean() > 0.02)


def _split(whole: Part, follows: np.ndarray) -> list[Part]:
    """Group outputs by their inputs. Those that follow a subset of another's join that one."""
    follows = follows[np.ix_(whole.inputs, whole.outputs)].T
    sets = np.zeros((0, len(whole.inputs)), bool)
    for own in sorted(np.unique(follows, axis=0), key=lambda own: -own.sum()):
        if not (sets >= own).all(axis=1).any():
            sets = np.vstack([sets, own])
    if not 0 < sets.sum(axis=1).max() <= len(whole.inputs) / 2:
        return [whole]
    which = (sets[None] >= follows[:, None]).all(axis=2).argmax(axis=1)
    return [
        Part(whole.box, whole.inputs[own], whole.outputs[which == index])
        for index, own in enumerate(sets)
    ]
