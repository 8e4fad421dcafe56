"""From no label to a published interval: smoking and HDL cholesterol in Asian adults."""

from guardstats import GUARD, datasets, evaluation

charts = datasets.load_nhanes().dropna(subset="hdl")  # What a review of each row would find.
data = charts.assign(hdl=charts["hdl"].where(charts["ethnicity"] != "Asian"))
formula, options = "hdl ~ age + sex + bmi + smoker", {"domain": "ethnicity", "target": "Asian"}

model = GUARD.from_formula(formula, data, **options)
plan = evaluation.plan_review(model, n_labels=150, aim="smoker[T.Yes]")
print(plan.summary())

to_review = plan.draw(rng=0)
data.loc[to_review, "hdl"] = charts.loc[to_review, "hdl"]

data = data.assign(chance=plan.chances)
results = GUARD.from_formula(formula, data, label_chance="chance", **options).fit()
print(results.summary(slim=True))
