"""Each domain's coefficients for the target, with their errors."""
