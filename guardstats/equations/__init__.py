"""The prediction written out, as text or as SQL."""
