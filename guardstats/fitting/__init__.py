"""Fitting a working model to rows: Newton's method, Firth's fit and the sandwich."""
