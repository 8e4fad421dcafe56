"""The learners of the outcome, the density ratio and the chance of a label."""
