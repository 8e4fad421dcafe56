"""Stage 1: frames and formulas become a Study, with arrays for each population."""
