"""What is saved: the record, the warm-up report, checkpoints, and reading their older forms."""
