"""Noticing variables that no move reaches."""

import warnings

from pymc_rb.sampling.block import Block
from pymc_rb.sampling.chain import Chain


def enough_moves(chain: Chain) -> bool:
    """Return whether every coordinate has had a fair chance to move."""
    return chain.moves >= 50 * (len(chain.x) + 1)


def warn_if_frozen(block: Block, chain: Chain) -> None:
    """Warn of variables with an element that is still where it started."""
    if not chain.moved.all():
        warnings.warn(
            f"RBMetropolis has never moved {block.names_at(~chain.moved)}, in whole or in part, in "
            f"{chain.moves} proposals. Unless the posterior really fixes those values, the draws "
            "are not from it: tune for longer, reparametrize, or pass a proposal= that respects "
            "the model's constraints.",
            UserWarning,
            stacklevel=2,
        )
