"""Cutting chains into short batches, grouped into jackknife blocks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

BLOCKS = 24  # of the jackknife
SHORTEST_BATCH = 4  # in draws
MOST_BATCHES = 8192  # of all chains, which bounds the memory that their sums take
LONGEST_STRETCH = 4096  # draws handled at once: bounds memory, and stays in cache


class Stretch(NamedTuple):
    """Whole batches of one chain and one block; `starts` counts from the first row."""

    block: int
    chain: int
    rows: slice
    batches: slice
    starts: np.ndarray


class Batches:
    """Batches of near-equal length, numbered through all chains."""

    def __init__(self, chains: int, draws: int) -> None:
        self.chains = chains
        self.per_chain = max(1, min(draws // SHORTEST_BATCH, max(MOST_BATCHES // chains, 16)))
        self.count = chains * self.per_chain
        self.edges = np.linspace(0, draws, self.per_chain + 1).astype(int)
        blocks = min(BLOCKS, self.count)
        block_edges = np.linspace(0, self.count, blocks + 1).astype(int).tolist()
        self.blocks = list(map(slice, block_edges[:-1], block_edges[1:]))
        self._per_stretch = math.ceil(LONGEST_STRETCH * self.per_chain / draws)

    def stretches(self) -> Iterator[Stretch]:
        """Yield stretches that cover every draw once, in order."""
        for index, block in enumerate(self.blocks):
            start = block.start
            while start < block.stop:
                chain, first = divmod(start, self.per_chain)
                count = min(block.stop - start, self.per_chain - first, self._per_stretch)
                edges = self.edges[first : first + count + 1]
                rows, batches = slice(edges[0], edges[-1]), slice(start, start + count)
                yield Stretch(index, chain, rows, batches, edges[:-1] - edges[0])
                start += count
