"""The warm-up report: what a chain's warm-up spent, found and could not rule out.

PyMC's traces hold only numbers, so it is stored as one vector on every draw. See docs/record.md.
"""

from enum import IntEnum, IntFlag
from typing import NamedTuple

import numpy as np

FIELD = "warmup_report"
LISTED_MODES = 4


class Stage(IntEnum):
    """What a call of warm-up was for."""

    SCREENING = 0
    RESTARTS = 1
    TEMPERING = 2
    LEARNING = 3


class Reason(IntEnum):
    """Why warm-up went over to a tempered population."""

    NONE = 0
    MANY_OPTIMA = 1
    ROUGH = 2
    NOISE = 3
    INTEGERS = 4


class Caveat(IntFlag):
    """What warm-up ran into."""

    SEARCH_CUT = 1  # by `tune` or `max_calls`
    LEARNING_CUT = 2
    ENDLESS_MODES = 4
    FLAT = 8  # at nearly every draw of the prior, and where the posterior lies too
    NO_PROPOSAL = 16
    ERRORS = 32  # the likelihood raised at some points of the search
    RESTARTED = 64  # a checkpoint's warm-up could not be continued
    WARM_START = 128  # the modes are an earlier result's
    MOVED = 256  # an earlier result no longer fitted
    UNSETTLED = 512  # learning ran out of rounds, or a fit broke down
    STILL_GROWING = 1024  # as was the evidence, in those last rounds
    PLATEAU = 2048  # the posterior lies on a constant likelihood, well above the rest


REASONS = {
    Reason.MANY_OPTIMA: "restarts kept ending at new local optima",
    Reason.ROUGH: "the density is not smooth",
    Reason.NOISE: "the density is noisy",
    Reason.INTEGERS: "some variables are discrete",
}


class Report(NamedTuple):
    """One warm-up. `masses` are the heaviest modes' shares, and `calls` go by `Stage`."""

    seed: int  # the same for chains that shared the warm-up
    caveats: Caveat
    reason: Reason
    restarts: int  # or a population's worth of them, each from its own draw of the prior
    screened: int
    modes: int
    calls: tuple[int, ...]
    masses: tuple[float, ...]

    def vector(self) -> np.ndarray:
        """Return it as it is stored."""
        masses = [*self.masses, *[0.0] * LISTED_MODES][:LISTED_MODES]
        return np.array([self.seed % 2**24, *self[1:6], *self.calls, *masses], np.float32)

    @classmethod
    def read(cls, vector: np.ndarray) -> "Report | None":
        """Undo `vector`. Return None for a chain that had no such warm-up."""
        vector = np.nan_to_num(vector)  # Zarr 2 reads a stored 0 as missing
        if not vector.any():
            return None
        seed, caveats, reason, restarts, screened, modes, *calls = map(int, vector[:-LISTED_MODES])
        masses = tuple(vector[-LISTED_MODES:][:modes].tolist())
        return cls(
            seed, Caveat(caveats), Reason(reason), restarts, screened, modes, tuple(calls), masses
        )


LENGTH = 6 + len(Stage) + LISTED_MODES

_CAVEATS = {
    Caveat.SEARCH_CUT: "the search was cut short",
    Caveat.LEARNING_CUT: "learning was cut short",
    Caveat.ENDLESS_MODES: "new modes never stopped turning up",
    Caveat.FLAT: "the likelihood was flat nearly everywhere",
    Caveat.PLATEAU: "the posterior lies where the likelihood is exactly constant",
    Caveat.NO_PROPOSAL: "no proposal was better than a random walk",
    Caveat.UNSETTLED: "learning was given up before it had settled",
    Caveat.STILL_GROWING: "its last rounds were still finding more of the posterior",
    Caveat.ERRORS: "the likelihood raised at some points of the search, which were skipped",
    Caveat.RESTARTED: "a checkpoint's warm-up had to be begun again",
    Caveat.MOVED: "the posterior had moved from warm_start's, so it was searched for again",
}


def in_words(reports: list[Report]) -> list[str]:
    """Return a few lines on the warm-ups of one result."""
    if not reports:
        return []
    calls = np.sum([report.calls for report in reports], axis=0)
    stages = ", ".join(
        f"{n:,} {stage.name.lower()}" for stage, n in zip(Stage, calls, strict=True) if n
    )
    reasons = [REASONS[reason] for reason in dict.fromkeys(r.reason for r in reports) if reason]
    lines = [
        f"Warm-up calls: {stages}." + "".join(f" It tempered because {r}." for r in reasons[:1])
    ]
    most, fewest = max(reports, key=lambda r: r.modes), min(r.modes for r in reports)
    found = f"{most.modes} mode" + "s" * (most.modes != 1)
    if most.modes > 1:
        masses = ", ".join(f"{100 * mass:.2g}%".replace("1e+02", "100") for mass in most.masses)
        found += f" ({masses}{', ...' * (most.modes > LISTED_MODES)})"
    found += f", one search only {fewest}" * (fewest < most.modes)
    lines.append(f"Found {found}. {_ruled_out(reports)}")
    if caveats := [
        text for caveat, text in _CAVEATS.items() if any(r.caveats & caveat for r in reports)
    ]:
        lines.append(f"Limits hit: {'; '.join(caveats)}.")
    return lines


def _ruled_out(reports: list[Report]) -> str:
    restarts, screened = sum(r.restarts for r in reports), sum(r.screened for r in reports)
    searches = f"{len(reports)} searches" if len(reports) > 1 else "One search"
    if not screened:
        return "No other was looked for."
    if all(report.caveats & Caveat.WARM_START for report in reports):
        return "The modes are warm_start's, and others were barely looked for; explore=2 searches."
    if restarts < 4:
        return f"{searches} of {screened:,} prior draws can miss a small basin; explore= buys more."
    # A basin with that share of the prior gets none of the restarts in 5% of runs.
    return (
        f"{searches} with {restarts} restarts can miss a basin under "
        f"{100 * (1 - 0.05 ** (1 / restarts)):.2g}% of the prior; explore= lowers that."
        + " R-hat cannot show what a single search missed."
        * (len(reports) == 1)
    )
