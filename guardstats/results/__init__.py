"""What a user gets back: thin views of a fit and its quantities."""
