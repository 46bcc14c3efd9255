"""Reading what a checkpoint of version 1 holds. A continued one has rows of both versions."""

from typing import Any

import numpy as np

from pymc_rb.model.outputs import Arrays
from pymc_rb.moves.learned import Learned, LearnedProposal
from pymc_rb.stored import record, report

RETIRED_CLASSES = "Plan", "Search", "Newton", "Learning"
_RETIRED_FIELDS = "plan", "learned", "given", "favoured", "heights", "origin", "log_volume"


def migrated(kind: str, fields: dict[str, Any]) -> dict[str, Any] | None:
    """Return the fields that a class has now, or None if its object must be made again."""
    if kind == "Maps" and "log_whitening" not in fields:
        return fields | {"log_whitening": np.linalg.slogdet(fields["whiten"])[1]}
    if kind == "Learned" and "maps" in fields:
        everywhere = np.full(fields["maps"].centre.shape[1], np.inf)
        one_mode = np.zeros(len(fields["maps"].log_weight), np.int64)
        unturned = np.zeros(len(everywhere))
        proposal = LearnedProposal(fields["maps"], -everywhere, everywhere, one_mode, unturned)
        return {"proposal": proposal, "scales": None, "walk_share": fields["walk_share"]}
    if kind == "Chain" and fields.get("plan") is not None and not fields["draws"]:
        return None  # caught in warm-up
    if kind == "Chain" and (learned := fields.get("learned")) is not None:
        fields = fields | {"tuned": Learned(learned.proposal, fields["tuned"], learned.walk_share)}
    if kind == "Progress" and fields["chain"] is None and fields["done"]:
        return {"start": fields["start"], "rng": fields["rng"], "restarted": True}
    return {name: value for name, value in fields.items() if name not in _RETIRED_FIELDS}


def with_new_statistics(arrays: Arrays, settings: dict[str, Any]) -> Arrays:
    """Return a stretch of draws with the statistics that its record's version lacked."""
    count, added = len(arrays["sample_stats/rb_version"]), dict[str, np.ndarray]()
    for field, value in (record.ADDED[3] | record.ADDED[4]).items():
        added[field] = np.full(count, value, record.SCALARS[field])
    if (settings["learn_proposal"] or settings["explore"]) and "sample_stats/rb_proposal" in arrays:
        added[report.FIELD] = np.zeros((count, report.LENGTH), np.float32)
    return {f"sample_stats/{record.stat_name(f)}": a for f, a in added.items()} | arrays
