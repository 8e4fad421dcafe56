"""Measure coverage and bias with survey strata, imputed covariates and fitted sources.

The domains are alike, and the target has about 100 labels. The survey has three cycles of 15
strata, each of two units of 30 rows, with unequal weights. The covariate is missing in 30% of rows,
more often where the outcome is high; they are dropped, or ten imputations are pooled. Three sites
send tables from 1,000 rows each, with or without a confounder. The exposure's true coefficient is
0.3, and the linear one is 0.87 where the confounder is omitted.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from reporting import mean_with_error, start
from scipy.special import expit
from study_designs import covers, fit, hide

import guardstats
from guardstats.exceptions import GUARDWarning

ESTIMANDS = ("guard", "target")


def stratified(seed):
    """Three cycles in the same 15 strata, of two units; about 100 target labels."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(90), 30)
    stratum = unit // 2 % 15
    x = rng.normal(size=len(unit)) + 0.5 * rng.normal(size=90)[unit]
    y = x + (stratum - 7) / 5 + 0.4 * rng.normal(size=90)[unit] + rng.normal(size=len(unit))
    # The weights vary within strata only, so the strata are equally large and average to zero.
    weight = np.tile([1, 2, 3], len(unit) // 3)
    data = pd.DataFrame({"site": unit // 30, "h": 15 * (unit // 30) + stratum, "psu": unit % 2})
    data = hide(data.assign(x=x, y=y, w=weight), rng.random(len(unit)) < 1 / 9)
    truth = pd.Series({"Intercept": 0, "x": 1})
    results = fit("y ~ x", data, seed, strata="h", groups="psu", weights="w")
    for estimand in ESTIMANDS:
        yield f"Strata: '{estimand}' coverage", covers(results, truth, estimand)


def imputed(data, rng):
    """Draw x from a normal regression fitted on a resample, apart in each site's two pools."""
    filled = data.copy()
    for _, rows in data.groupby(["site", data["y"].notna()]):
        design = sm.add_constant(rows[["z", "y"]].dropna(axis=1).to_numpy())
        gaps = rows["x"].isna().to_numpy()
        again = rng.choice(np.flatnonzero(~gaps), (~gaps).sum())
        line = sm.OLS(rows["x"].to_numpy()[again], design[again]).fit()
        filled.loc[rows.index[gaps], "x"] = rng.normal(design[gaps] @ line.params, line.scale**0.5)
    return filled


def missing(seed):
    """X is missing in 30% of the labeled rows, more often where y is high; ten imputations."""
    rng = np.random.default_rng(seed)
    z, other, noise = rng.normal(size=(3, 1_800))
    x = 0.5 * z + other
    data = pd.DataFrame({"site": np.arange(1_800) // 600, "x": x, "z": z, "y": x + 0.5 * z + noise})
    data = hide(data, np.arange(1_800) < 100)
    chance = expit(data["y"] - 1.3).fillna(0.3)
    data["x"] = data["x"].mask(rng.random(1_800) < chance)
    fits = {
        "imputed": guardstats.pool(fit("y ~ x + z", imputed(data, rng), seed) for _ in range(10)),
        "dropped": fit("y ~ x + z", data, seed),
    }
    truth = pd.Series({"Intercept": 0, "x": 1, "z": 0.5})
    for how, results in fits.items():
        yield f"Missing covariate, {how}: bias of its slope", results.params["x"] - 1
        for estimand in ESTIMANDS:
            name = f"Missing covariate, {how}: '{estimand}' coverage"
            yield name, covers(results, truth, estimand)


def consortium(seed):
    """Three sites send tables from 1,000 rows each, with or without the confounder c."""
    rng = np.random.default_rng(seed)
    c, other, noise = rng.normal(size=(3, 4_000))
    data = pd.DataFrame({"site": np.arange(4_000) // 1_000, "x": 0.7 * c + 0.7 * other, "c": c})
    truth = pd.Series({"Intercept": -0.5, "x": 0.3, "c": 0.8})
    linear = truth["Intercept"] + data[["x", "c"]] @ truth[1:]
    for family, y in (("gaussian", linear + noise), ("binomial", rng.binomial(1, expit(linear)))):
        target, *sites = (
            rows for _, rows in hide(data.assign(y=y), data.index < 100).groupby("site")
        )
        theirs = getattr(sm.families, family.title())()
        for sent, formula in (("all terms", "y ~ x + c"), ("confounder omitted", "y ~ x")):
            own = (smf.glm(formula, rows, family=theirs).fit(cov_type="HC0") for rows in sites)
            tables = {i: (site.params, site.cov_params()) for i, site in enumerate(own, 1)}
            results = fit("y ~ x + c", target, seed, family=family, fitted_sources=tables)
            name = f"Tables, {family}, {sent}"
            yield f"{name}: bias of the exposure", results.params["x"] - truth["x"]
            yield f"{name}: 'guard' coverage", covers(results, truth, "guard")


def one_replication(seed):
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        studies = (stratified, missing, consortium)
        return [{"study": name, "value": value} for study in studies for name, value in study(seed)]


def main():
    run = start(__doc__)
    records = run.replicate("partial-data", one_replication, 30)
    table = records.groupby("study", sort=False)["value"].agg(mean_with_error)
    run.write("partial_data", table.to_frame("measured"))


if __name__ == "__main__":
    main()
