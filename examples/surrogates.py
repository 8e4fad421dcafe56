"""Waist circumference in Asian adults, from 100 waists and everyone's weight and height."""

from guardstats import GUARD, datasets

data = datasets.load_nhanes()
asian = data[data["ethnicity"] == "Asian"].dropna(subset="waist")
data.loc[asian.index.difference(asian.sample(100, random_state=0).index), "waist"] = None

results = GUARD.from_formula(
    "waist ~ age + sex + smoker + exercise + diabetes",
    data,
    domain="ethnicity",
    target="Asian",
    surrogates="bmi + height",
).fit()
print(results.summary(slim=True))
