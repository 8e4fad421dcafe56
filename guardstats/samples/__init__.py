"""Rows as a model needs them, and the designs by which they were sampled."""
