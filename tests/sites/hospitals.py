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
