"""Exercise and HDL cholesterol in men and in women, and the curve of HDL on BMI."""

from guardstats import GUARD, datasets, graphics

data = datasets.load_nhanes(n_labeled=300)
formula = "hdl ~ age + exercise * sex + cr(bmi, df=3, constraints='center')"
results = GUARD.from_formula(formula, data, domain="ethnicity", target="Asian").fit()

print(results.get_effects("exercise", by="sex").summary())
figure = graphics.plot_effects(results.get_effects("bmi", at=range(18, 41), reference=25))
