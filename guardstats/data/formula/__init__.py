"""From a formula's text to the columns of A, and the recipe for new rows."""
