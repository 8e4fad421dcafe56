"""A small health system, with a deployed score."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "died ~ logit(risk) + sex"


def hospitals(seed=0, sites="abcd", n=300, n_labeled=150, shift=0.0, spread=0.0):
    """The true log odds are the score's, plus `shift` and a level for each site."""
    rng, site = np.random.default_rng(seed), np.repeat(range(len(sites)), n)
    score = rng.normal(-1, 1, len(site))
    truth = score + shift + spread * np.linspace(-1, 1, len(sites))[site]
    died = 1.0 * (rng.random(len(site)) < special.expit(truth))
    columns = {"hospital": np.array(list(sites))[site], "risk": special.expit(score)}
    columns["sex"] = rng.choice(["F", "M"], len(site))
    columns["died"] = np.where(np.arange(len(site)) % n < n_labeled, died, np.nan)
    return pd.DataFrame(columns)


MEANS, SPREADS = np.array([-1.0, 0.5, -0.4, 0.3, 0.6]), np.array([0.5, 0.2, 0.1, 0.0, 0.3])
TERMS = "x1 + x2 + x3 + treated"


def system(seed, n_sites, n=400, n_labeled=80, means=MEANS, spreads=SPREADS):
    """Each site draws its coefficients. `n_labeled` may have a number for each.

    `linear` is each row's own linear predictor, and `typical` that of the `means`.
    """
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), n)
    x = rng.normal(size=(len(site), 3)) + rng.normal(0, 0.3, (n_sites, 3))[site]
    design = np.column_stack([np.ones(len(site)), x, rng.random(len(site)) < 0.4])
    linear = (design * rng.normal(means, spreads, (n_sites, 5))[site]).sum(axis=1)
    years = rng.uniform(0.5, 2, len(site))
    outcomes = {
        "y": linear + rng.normal(size=len(site)),
        "died": 1.0 * (rng.random(len(site)) < special.expit(linear)),
        "visits": 1.0 * rng.poisson(np.exp(linear) * years),
    }
    labeled = np.arange(len(site)) % n < np.broadcast_to(n_labeled, n_sites)[site]
    data = pd.DataFrame(design[:, 1:], columns=TERMS.split(" + "))
    data = data.assign(hospital=site, years=years, linear=linear, typical=design @ means)
    return data.join(pd.DataFrame(outcomes)[labeled])
