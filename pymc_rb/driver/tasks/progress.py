"""Where a chain of `pymc_rb.sample` stands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_rb.chain.state import Chain
from pymc_rb.driver.tasks.failure_log import FailureLog


@dataclass
class Progress:
    """What a checkpoint saves of a chain, and then how far the chain is to go for now."""

    start: np.ndarray
    rng: np.random.Generator
    chain: Chain | None = None
    done: int = 0  # draws, tuning included
    restarted: bool = False  # whether a checkpoint's warm-up had to be given up
    shares: bool = False  # whether `chain` is only running the warm-up that all chains will share
    calls_before: int = 0  # of draws that a larger budget made obsolete
    timed_out: list[str] = field(default_factory=list)  # the points, in words
    failures: FailureLog = field(default_factory=FailureLog)
    # The chain's point and those paid for ahead, each followed by the boxes' outputs there.
    box_outputs: list[Sequence[np.ndarray]] | None = None
    until: int = 0  # the value of `done` to stop at
    calls_left: float = math.inf

    @property
    def unfinished(self) -> bool:
        """Whether there is work to do before the driver decides how to go on."""
        return self.done < self.until
