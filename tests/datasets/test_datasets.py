from importlib import resources

import pandas as pd
import pytest

from guardstats import datasets
from guardstats.exceptions import InputError


def test_the_files_are_whole_and_come_with_their_terms():
    assert datasets.load_nhanes().shape == (5_265, 15)
    assert datasets.load_crashes().shape == (26_217, 12)
    assert "public domain" in resources.files(datasets).joinpath("data/SOURCES.txt").read_text()


def test_only_asian_hdl_values_are_hidden(nhanes):
    everything, some = datasets.load_nhanes(), datasets.load_nhanes(n_labeled=100)
    asian = everything["ethnicity"] == "Asian"
    assert some.loc[asian, "hdl"].count() == nhanes.nobs == 100
    pd.testing.assert_frame_equal(some.fillna({"hdl": everything["hdl"][asian]}), everything)
    assert some.equals(datasets.load_nhanes(n_labeled=100))
    assert not some.equals(datasets.load_nhanes(n_labeled=100, rng=1))
    with pytest.raises(InputError, match="at most"):
        datasets.load_nhanes(n_labeled=5_000)
