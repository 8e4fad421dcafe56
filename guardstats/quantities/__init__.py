"""From a fit and some rows to the numbers that are reported."""
