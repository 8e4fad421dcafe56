import pytest
from hypothesis import settings

from guardstats import GUARD, datasets
from tests import samples

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    return samples.clinics()


@pytest.fixture(scope="session")
def results():
    return samples.fit(samples.clinics())


@pytest.fixture(scope="session")
def nhanes():
    data = datasets.load_nhanes(n_labeled=100)
    return GUARD.from_formula(samples.HDL, data, domain="ethnicity", target="Asian").fit()
