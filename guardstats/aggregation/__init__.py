"""Stage 3: the simplex weights turn a Library into a Mixture."""
