"""Plots of weighted draws. Each returns its matplotlib axes, and takes yours as ``ax``."""
