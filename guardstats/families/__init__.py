"""The working model: its mean, its information and its estimating equations."""
