"""The columns together: their covariance and its draws."""
