"""From frames and formulas to a `Study` of arrays, and a `Recipe` for new rows."""
