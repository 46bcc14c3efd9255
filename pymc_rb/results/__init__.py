"""Estimates for ArviZ data: labelled results, tables and plots."""
