"""From a record to weights, weighted statistics and their errors. NumPy and SciPy only."""
