"""A simulated health survey, with the column names and codes of an NHANES file."""

import numpy as np
import pandas as pd
from scipy.special import expit


def write_survey(path, seed=0):
    """Write four cycles of 15 strata, each with two units. Few of the last have had their HbA1c."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(120), 60)
    cycle, size = unit // 30, len(unit)
    age, sex = rng.integers(20, 81, size), rng.integers(1, 3, size)
    place = rng.normal(0, 0.3, 60)[unit // 2] + rng.normal(0, 0.15, 120)[unit]
    bmi = rng.normal(28 + 0.3 * cycle + 2 * place, 5)
    risk = expit(0.04 * (age - 50) + 0.08 * (bmi - 28) + 0.3 * (sex == 1) + place + 0.1 * cycle - 1)
    high = rng.random(size) < risk
    hba1c = np.where(high, 5.7 + rng.exponential(0.7, size), 5.6 - rng.exponential(0.3, size))
    columns = {
        "SDDSRVYR": 7 + cycle,
        "SDMVSTRA": 90 + unit // 2,
        "SDMVPSU": 1 + unit % 2,
        "WTMEC2YR": (rng.lognormal(10, 0.4, size) / (1 + (age >= 60))).round(),
        "RIDAGEYR": age,
        "RIAGENDR": sex,
        "BMXBMI": np.where(rng.random(size) < 0.1 + 0.15 * high, 999, bmi.round(1)),
        "LBXGH": np.where((cycle < 3) | (rng.random(size) < 0.15), hba1c.round(1), np.nan),
    }
    pd.DataFrame(columns).to_csv(path, index=False)
