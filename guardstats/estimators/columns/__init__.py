"""Each domain's coefficients, with their influence rows."""
