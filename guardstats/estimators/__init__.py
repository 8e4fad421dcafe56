"""From a study to the library of coefficients, and the weights that mix it."""
