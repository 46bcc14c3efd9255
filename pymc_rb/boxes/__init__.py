"""The user's functions: their arguments, results, memory, failures and workers."""
