"""The working models, and how one is fitted to a sample of rows."""
