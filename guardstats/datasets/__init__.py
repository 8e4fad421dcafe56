"""Two public data sets. Their sources and terms are in the ``data`` folder, beside them."""

from importlib import resources

import numpy as np
import pandas as pd

from guardstats._arguments import seed_of, whole_number
from guardstats._typing import Seed
from guardstats.exceptions import InputError

__all__ = ["load_crashes", "load_nhanes"]


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath("data", name).open("rb") as stream:
        return pd.read_csv(stream, compression="gzip")


def load_nhanes(n_labeled: int | None = None, *, rng: Seed = 0) -> pd.DataFrame:
    """Load 5,265 US adults of NHANES 2017–2018, in six groups by ``ethnicity``.

    Parameters
    ----------
    n_labeled : int, optional
        Hide all but this many of the Asian group's ``hdl`` values. They are chosen at random
        among the adults who also have ``bmi``, ``waist`` and ``diabetes``, so that the usual
        example keeps them all.
    rng : int, Generator or None
        The seed of that choice.

    Returns
    -------
    DataFrame
        ``id``, ``ethnicity``, ``sex``; ``age``, capped at 80; ``income_ratio``, to the poverty
        line; ``smoker``, now; ``exercise``, any moderate or vigorous recreation; ``diabetes``,
        with borderline as No; ``bmi``; ``waist`` and ``height`` in cm; ``sbp`` in mmHg, the mean
        of up to three; ``hba1c`` in %; ``cholesterol`` and ``hdl`` in mg/dL. No survey weights.

    Notes
    -----
    From the National Center for Health Statistics: US government data, in the public domain.
    Selected and recoded from the extract in the Python package nhanes 0.5.1 (Poldrack, MIT).
    """
    data = _read("nhanes.csv.gz")
    if n_labeled is None:
        return data
    asian = data["ethnicity"] == "Asian"
    candidates = np.flatnonzero(
        asian & data[["hdl", "bmi", "waist", "diabetes"]].notna().all(axis=1)
    )
    if whole_number("n_labeled", n_labeled, 0) > len(candidates):
        raise InputError(f"n_labeled can be {len(candidates)} at most; got {n_labeled}.")
    kept = np.random.default_rng(seed_of(rng)).choice(candidates, n_labeled, replace=False)
    data.loc[asian & ~data.index.isin(kept), "hdl"] = np.nan
    return data


def load_crashes() -> pd.DataFrame:
    """Load 26,217 front-seat occupants in US tow-away crashes, by ``year``, 1997–2002.

    Returns
    -------
    DataFrame
        ``year``; ``vehicle``, a cluster; ``weight``, the sampling weight, very skewed and zero
        in 212 rows; ``impact_speed``, in bands of km/h; ``frontal``, ``airbag`` and ``belted``,
        as 0 or 1; ``sex``; ``age``; ``role``; ``vehicle_age``; and ``severity``, from 0 (no
        injury) to 4 (killed).

    Notes
    -----
    From the National Highway Traffic Safety Administration's NASS CDS: US government data.
    Selected and recoded from the extract of Meyer and Finney (2005), ``nassCDS`` in the R
    package DAAG.
    """
    return _read("crashes.csv.gz")
