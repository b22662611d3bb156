"""Dose records, and the compartment models and differential equations that they drive."""
