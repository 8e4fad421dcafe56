"""A quick draw of ordinary studies. `benchmarks/ordinary.py` draws thousands."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from tests.ordinary import PACKAGES, draw, examine


@pytest.mark.parametrize("seed", range(16))
def test_an_ordinary_study_has_no_fault(seed):
    assert examine(draw(seed, largest=200))["wrong"] == []


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
@pytest.mark.parametrize("package", PACKAGES)
def test_a_source_in_its_own_package_and_terms_gives_the_same_fit(package):
    if not PACKAGES[package]:
        pytest.skip(f"{package} is not available.")
    studies = (draw(seed, largest=200) for seed in itertools.count())
    sound = (s for s in studies if not s.facts["corruption"])
    study = next(s for s in sound if package in s.given_as.values() and s.facts["dates"])
    forms = {name: "model" if form == package else form for name, form in study.given_as.items()}
    own, usual = (s.model().fit() for s in (study, replace(study, given_as=forms)))
    np.testing.assert_allclose((own.params - usual.params) / usual.bse, 0, atol=0.01)
