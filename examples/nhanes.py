"""HDL cholesterol in Asian adults, from 100 labels and five other groups of NHANES."""

from guardstats import GUARD, datasets

nhanes = datasets.load_nhanes(n_labeled=100)  # only 100 Asian adults keep their HDL value
print(
    GUARD.from_formula("hdl ~ age + sex + bmi + smoker", nhanes, domain="ethnicity", target="Asian")
    .fit()
    .summary()
)
