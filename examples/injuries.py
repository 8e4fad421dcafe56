"""Odds ratios for serious injury in the crashes of 2002, borrowing from the five years before."""

from guardstats import GUARD, datasets

crashes = datasets.load_crashes()
results = GUARD.from_formula(
    "I(severity >= 3) ~ impact_speed + belted + airbag + age",
    crashes,
    domain="year",
    target=2002,
    family="binomial",
    ordered=True,
).fit()
print(results.summary(exponentiate=True, slim=True))
