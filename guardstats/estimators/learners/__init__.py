"""The nuisance fits."""
