"""Nonlinear mixed-effects models with prescribed zeros in the covariance."""
