"""The marginal likelihood and its derivatives, on arrays."""
