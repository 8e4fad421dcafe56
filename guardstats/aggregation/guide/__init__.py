"""The guide: a Bayesian prediction of the target's coefficients, toward which λ is chosen.

`prior` is what the sources predict, `likelihood` is what the target's labels add, and `posterior`
joins the two. `gate` chooses between the quadratic and the exact likelihood, and gives the `Guide`.
"""
