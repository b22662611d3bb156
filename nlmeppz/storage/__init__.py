"""Models and results as versioned states of built-in types and arrays."""
