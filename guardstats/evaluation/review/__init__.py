"""Planning which rows to label, and how many."""
