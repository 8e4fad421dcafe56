"""What the summaries and the comparison of fits say."""
