"""Algorithms that maximise the likelihood, on arrays."""
