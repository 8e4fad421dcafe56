"""The backtest: hide a domain's labels, fit every method, and score it."""
