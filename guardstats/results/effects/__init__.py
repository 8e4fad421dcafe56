"""The effect of one exposure: its values, the estimates at each, and their table."""
