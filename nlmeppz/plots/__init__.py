"""Plots of a fit, each a matplotlib Figure."""
