"""Normalised densities fitted to log densities. Warm-up and estimation both use them."""
