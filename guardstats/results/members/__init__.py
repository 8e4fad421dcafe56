"""The members of `GUARDResults`, by topic."""
