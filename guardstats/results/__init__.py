"""Stage 5: labelled estimates, tests, predictions, diagnostics and the summary's content."""
