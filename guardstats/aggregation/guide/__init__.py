"""The guide: a prediction of the target's coefficients, toward which λ is chosen."""
