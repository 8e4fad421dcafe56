"""The coverage of what `fit_each` says of a whole system, and the time of its SQL.

Each site draws the five coefficients of a logistic model. The sites' mean does not depend on what
each one borrows, so its many replications fit the labels directly. The ratios need whole fits, in
which each site borrows from two others.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "examples"))

import duckdb
import numpy as np
import pandas as pd
from reporting import mean_with_error, start
from scipy import special, stats
from statsmodels.stats.meta_analysis import combine_effects

import guardstats
from guardstats.estimators.multilevel import Spread, fit_multilevel, random_axes
from guardstats.exceptions import GUARDWarning
from guardstats.models.families import FAMILIES
from guardstats.models.regression import regress
from guardstats.models.rows import Population, Sample, stack
from guardstats.sites.system import USUAL_VARIANCE
from tests.sites.hospitals import MEANS, SPREADS, TERMS, system

FAMILY, OPTIONS = FAMILIES["binomial"], {"domain": "hospital", "family": "binomial"}
# The rows and the labels at each site, and the intercept.
DESIGNS = {"80 labels": (400, 80, -1.0), "15 labels, 2 events": (60, 15, -2.5)}


def simulated(design, n_sites, seed):
    n, n_labeled, level = DESIGNS[design]
    means = np.append(level, MEANS[1:])
    return system(seed, n_sites, n, n_labeled, means), means


def of_means(design, n_sites, seed):
    data, means = simulated(design, n_sites, seed)
    samples = []
    for _, rows in data.dropna().groupby("hospital"):
        ones = np.ones(len(rows))
        matrix = np.column_stack([ones, rows[TERMS.split(" + ")]])
        samples.append(
            Sample(matrix, rows["died"].to_numpy(), ones, np.arange(len(ones)), 0 * ones)
        )
    rows, identity = stack(samples), np.eye(len(means))
    axes, _ = random_axes(FAMILY, rows, identity, identity[0])
    found = fit_multilevel(
        FAMILY, samples, axes, Population(rows.design, rows.weights, rows.offset), USUAL_VARIANCE
    )
    terms = np.linalg.inv(found.to_metric)
    spread, errors = Spread.of(found.fit, terms), terms @ (found.origin + found.fit.mean) - means
    half = stats.t.ppf(0.975, n_sites - 1) * np.sqrt(np.diag(terms @ spread.predictive @ terms.T))
    new = stats.norm(0, SPREADS + 1e-12)
    own = [regress(FAMILY, sample) for sample in samples]
    estimates = np.array([fit.coefficients for fit in own]).T
    variances = np.array([np.diag(fit.covariance) for fit in own]).T
    with np.errstate(all="ignore"):
        pooled = [
            combine_effects(y[v > 0], v[v > 0]) for y, v in zip(estimates, variances, strict=True)
        ]
    quantile = stats.t.ppf(0.975, n_sites - 1)
    covered = {
        "mean": np.abs(errors) < stats.t.ppf(0.975, spread.freedom) * spread.errors,
        "new site": new.cdf(errors + half) - new.cdf(errors - half),
        "by inverse variance": [
            abs(one.mean_effect_re - truth) < quantile * one.sd_eff_w_re
            for one, truth in zip(pooled, means, strict=True)
        ],
    }
    return [{"term": j} | {k: float(v[j]) for k, v in covered.items()} for j in range(len(means))]


def of_ratios(design, n_sites, seed):
    data, _ = simulated(design, n_sites, seed)
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        found = guardstats.fit_each(
            f"died ~ {TERMS}", data, sources=[0, 1], **OPTIONS
        ).standardized()
    risks = special.expit(data[["linear", "typical"]]).groupby(data["hospital"]).mean()
    truth = (risks["linear"] / risks["typical"])[found.index]
    return [{"covered": truth.between(found["ci_lower"], found["ci_upper"]).mean()}]


def coverage(run, design, n_sites):
    name = f"overall, {design}, {n_sites} sites"
    means = run.replicate(name, partial(of_means, design, n_sites), 300)
    ratios = run.replicate(f"{name}, ratios", partial(of_ratios, design, n_sites), 1_000 // n_sites)
    row = {}
    for kind in ("mean", "new site", "by inverse variance"):
        worst = means.groupby("term")[kind].mean().idxmin()
        row[f"{kind}, worst term"] = mean_with_error(means.loc[means["term"] == worst, kind])
    return row | {"ratio": mean_with_error(ratios["covered"])}


def sql_times(terms, n_sites, n_rows):
    """A fifth of the sites lack a ward, so their equations have another shape."""
    rng, data = np.random.default_rng(0), system(0, n_sites)
    data["ward"] = np.array(list("abcd"))[rng.integers(4 - (data["hospital"] % 5 == 4))]
    sources = ["hospital 0", "hospital 1"]
    data["hospital"] = "hospital " + data["hospital"].astype(str)
    with warnings.catch_warnings(action="ignore", category=GUARDWarning):
        fits = guardstats.fit_each(f"died ~ {terms}", data, sources=sources, **OPTIONS)
    rows = data.sample(n_rows, replace=True, random_state=0).assign(x2=rng.normal(size=n_rows))
    queries = {
        "one site": (fits[sources[0]].equation("sql"), ""),
        "every site": (fits.equation("sql"), ""),
        "every site, by table": (
            fits.equation("sql", table="coefs", rows="patients"),
            "LEFT JOIN coefs ON hospital = site",
        ),
    }
    found = {}
    with duckdb.connect(config={"threads": 1}) as database:
        database.from_df(rows).create("patients")
        database.from_df(fits.params.reset_index()).create("coefs")
        for name, (sql, join) in queries.items():
            began = time.process_time()
            database.execute(f"SELECT AVG({sql}) FROM patients {join}").fetchall()
            found[terms, name] = {"KB": len(sql) / 1000, "seconds": time.process_time() - began}
    table = pd.DataFrame(found).T
    return table.assign(**{"over one site": table["seconds"] / table["seconds"].iloc[0]}).round(1)


def main():
    run = start(__doc__)
    cases = [(design, n_sites) for design in DESIGNS for n_sites in (10, 100)]
    table = pd.DataFrame({case: coverage(run, *case) for case in cases})
    run.write("overall", table.T.rename_axis(["each site", "sites"]))
    sizes = (5, 1_000) if run.quick else (50, 300_000)
    table = pd.concat(sql_times(terms, *sizes) for terms in (TERMS, "bs(x1, df=4) + x2 + ward"))
    run.write("overall_sql", table.rename_axis(["terms", "equation"]))


if __name__ == "__main__":
    main()
