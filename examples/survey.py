"""From a raw survey file to a manuscript's table and methods paragraph. The file is simulated."""

import io
import textwrap

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from survey_file import write_survey

import guardstats
from guardstats import GUARD

write_survey(file := io.StringIO())
file.seek(0)

# 1. Read the file, and turn its codes into values.
raw = pd.read_csv(file)
data = raw.assign(
    age=raw["RIDAGEYR"] / 10,
    male=1.0 * (raw["RIAGENDR"] == 1),
    bmi=raw["BMXBMI"].replace(999, np.nan) / 5,
    raised=(1.0 * (raw["LBXGH"] >= 5.7)).where(raw["LBXGH"].notna()),
)


# 2. Impute the covariates, and never the outcome.
def impute(data, seed):
    filled, rng = data.copy(), np.random.default_rng(seed)
    for _, rows in data.groupby(["SDDSRVYR", data["raised"].notna()]):
        known = rows[["bmi", "age", "male", "WTMEC2YR", "raised"]].dropna(axis=1, how="all")
        imputer = IterativeImputer(sample_posterior=True, random_state=rng.integers(2**32))
        # Fitting on a resample carries the imputer's own uncertainty.
        imputer.fit(known.sample(frac=1, replace=True, random_state=rng))
        filled.loc[rows.index, "bmi"] = imputer.transform(known)[:, 0]
    return filled


# 3. Fit each frame with the survey's design, and pool.
results = guardstats.pool(
    GUARD.from_formula(
        "raised ~ age + male + bmi",
        impute(data, seed),
        domain="SDDSRVYR",
        target=10,
        family="binomial",
        ordered=True,
        strata="SDMVSTRA",
        groups="SDMVPSU",
        weights="WTMEC2YR",
    ).fit(rng=seed)
    for seed in range(10)
)

# 4. Make the table and the paragraph. The imputation model is yours to describe.
labels = {"age": "Age, per 10 years", "male": "Male", "bmi": "BMI, per 5 units"}
fits = {"Latest cycle": results}
print(guardstats.compare(fits, terms=list(labels), labels=labels, exponentiate=True))
print(textwrap.fill(results.methods_text(), 90))
