"""Sources that are known only by their fit: a table of coefficients, or another package's model."""
