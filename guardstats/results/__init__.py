"""Stage 5: labels, tables, prediction, diagnostics and storage."""
