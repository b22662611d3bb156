"""Zero patterns, and covariance matrices that keep them."""
