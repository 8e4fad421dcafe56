"""HDL cholesterol in Asian adults, from 100 labels and five other groups of NHANES."""

from guardstats import GUARD, datasets

data = datasets.load_nhanes(n_labeled=100)  # only 100 Asian adults keep their HDL value
model = GUARD.from_formula(
    "hdl ~ age + I(age**2 / 100) + sex + bmi + waist + smoker + exercise + diabetes",
    data,
    domain="ethnicity",
    target="Asian",
)
results = model.fit(preset="adaptive")
print(results.summary(slim=True))
