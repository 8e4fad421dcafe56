"""Each domain's column, its influence rows, their covariance and its draws."""
