"""The second half of warm-up: learning a proposal. Start at `adaptive_importance`."""
