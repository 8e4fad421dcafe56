"""The guide: a Bayesian prediction of the target's coefficients, toward which λ is chosen.

`prior` is what the sources predict, by the `kernels`; `likelihood` is what the target's labels add;
and `posterior` joins the two. `point` takes the likelihood that suits the model, and gives the
`Guide`. `drift` predicts the periods after the target.
"""
