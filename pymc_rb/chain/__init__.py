"""The kernel, its compiled form, and advancing one chain."""
