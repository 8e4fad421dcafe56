"""The notation of databases."""
