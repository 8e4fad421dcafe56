"""The saved file: its schema, its migrations, and the archive that holds it."""
