"""Measure coverage and bias with clusters, weights, selective labels and a specific exposure.

Patients have ten rows each, with a residual correlation of 0.5, and 40 have target labels. The
survey samples rows by an unrecorded variable that shifts the outcome. Selective labels favour large
x, and a line is fitted to a curve. In those three the domains are alike. The specific exposure is
confounded, and has another effect in the target than in the sources, which are right about the
confounders. That fit does not depend on the size of the gap, so one row is enough.
"""

import numpy as np
import pandas as pd
from reporting import mean_with_error, start
from scipy.special import expit

from guardstats import GUARD


def fit(formula, data, seed, **options):
    return GUARD.from_formula(formula, data, domain="site", target=0, **options).fit(rng=seed)


def covers(results, truth, estimand):
    limits = results.conf_int(estimand=estimand).loc[truth.index]
    return ((limits[0] <= truth) & (truth <= limits[1])).mean()


def hide(data, keep):
    return data.assign(y=data["y"].where((data["site"] > 0) | keep))


def patients(seed):
    """Four like sites of 150 patients with ten rows each, correlated 0.5; 40 have target labels."""
    rng = np.random.default_rng(seed)
    patient = np.repeat(np.arange(600), 10)
    age, effect = rng.normal(size=(2, 600))[:, patient]
    dose, noise = rng.normal(size=(2, len(patient)))
    y = 1 + 0.5 * age - dose + (effect + noise) / np.sqrt(2)
    data = pd.DataFrame({"site": patient // 150, "id": patient, "age": age, "dose": dose, "y": y})
    data, truth = hide(data, patient < 40), pd.Series({"Intercept": 1, "age": 0.5, "dose": -1})
    for setting, groups in (("with groups", "id"), ("without groups", None)):
        results = fit("y ~ age + dose", data, seed, groups=groups)
        for estimand in ("guard", "target"):
            yield f"Patients, {setting}: '{estimand}' coverage", covers(results, truth, estimand)


def survey(seed):
    """Rows are sampled by a variable that is not recorded, and that shifts the outcome."""
    rng = np.random.default_rng(seed)
    x, hidden, noise = rng.normal(size=(3, 8_000))
    chance = 0.2 + 0.6 * expit(2 * hidden)
    data = pd.DataFrame({"site": np.arange(8_000) % 4, "x": x, "y": x + hidden + noise})
    data = hide(data.assign(w=1 / chance), np.arange(8_000) < 1_600)[rng.random(8_000) < chance]
    for setting, weights in (("with weights", "w"), ("without weights", None)):
        results = fit("y ~ x", data, seed, weights=weights)
        yield f"Survey, {setting}: bias of the intercept", results.params["Intercept"]
        truth = pd.Series({"Intercept": 0, "x": 1})
        yield f"Survey, {setting}: 'target' coverage", covers(results, truth, "target")


def selective_labels(seed):
    """Labels favour large x, and y = x + x²/2 is fitted by a line, whose true slope is 1."""
    rng = np.random.default_rng(seed)
    x, noise, luck = *rng.normal(size=(2, 9_000)), rng.random(9_000)
    y = np.where(luck < expit(-2 + 0.8 * x), x + x**2 / 2 + noise, np.nan)
    data = pd.DataFrame({"site": np.arange(9_000) % 3, "x": x, "y": y})
    for labeling in ("mar", "mcar"):
        results = fit("y ~ x", data, seed, labeling=labeling)
        name = f"Selective labels, labeling='{labeling}'"
        yield f"{name}: bias of the slope", results.params["x"] - 1
        yield f"{name}: 'target' coverage", covers(results, pd.Series({"x": 1}), "target")


def exposure(seed):
    """An exposure, confounded by age, whose effect in the target differs from the sources'."""
    rng = np.random.default_rng(seed)
    site = np.arange(4_000) // 1_000
    age, bmi, noise = rng.normal(size=(3, 4_000))
    age += 0.3 * site
    exposed = (rng.random(4_000) < expit(0.7 * age)).astype(float)
    data = pd.DataFrame({"site": site, "age": age, "bmi": bmi, "exposed": exposed})
    # With 100 labels, the standard error of target-only OLS is about 0.21.
    effect = 0.5 + 5 * 0.21
    y = age - 0.5 * bmi + np.where(site == 0, effect, 0.5) * exposed + noise
    labeled = hide(data.assign(y=y), np.arange(4_000) < 100)
    results = fit("y ~ age + bmi + exposed", labeled, seed, target_specific="exposed")
    covered = covers(results, pd.Series({"exposed": effect}), "guard")
    yield "Target-specific exposure, off by 5 SE: 'guard' coverage", covered


def one_replication(seed):
    studies = (patients, survey, selective_labels, exposure)
    return [{"study": name, "value": value} for study in studies for name, value in study(seed)]


def main():
    run = start(__doc__)
    records = run.replicate("study-designs", one_replication, 60)
    table = records.groupby("study", sort=False)["value"].agg(mean_with_error)
    run.write("study_designs", table.to_frame("measured"))


if __name__ == "__main__":
    main()
