"""More sources than are carried, and terms that do not vary in a site."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import guardstats
from guardstats import GUARD
from guardstats.exceptions import InputError
from tests.sites.hospitals import TERMS, system

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
FORMULA = f"y ~ {TERMS}"


def alone(data, formula=FORMULA, target=0, **options):
    return GUARD.from_formula(formula, data, domain="hospital", target=target, **options).fit()


@pytest.fixture(scope="module")
def data():
    """The later a site, the fewer its labels, so sites 13 to 19 are pooled."""
    return system(0, 20, 100, 90 - np.arange(20))


@pytest.fixture(scope="module")
def fits(data):
    return guardstats.fit_each(FORMULA, data, domain="hospital", targets=[0, 19])


def test_every_source_keeps_its_column_and_its_weight(fits):
    results = fits[0]
    assert list(results.domain_weights.index) == list(range(20))
    assert results.domain_weights.sum() == pytest.approx(1)
    assert results.library.shape == (5, 20) and results.cov_library().shape == (100, 100)
    assert "7 were pooled" in " ".join(str(results.summary()).split())


def test_pooled_sources_differ_as_their_own_fits_do_and_have_those_errors(fits, data):
    own = {k: smf.ols(FORMULA, data[data["hospital"] == k]).fit(cov_type="HC1") for k in (14, 18)}
    library = fits[0].library
    np.testing.assert_allclose(library[14] - library[18], own[14].params - own[18].params)
    gap = np.kron(np.eye(20)[14] - np.eye(20)[18], np.eye(5))
    variances = np.diag(gap @ fits[0].cov_library().to_numpy() @ gap.T)
    np.testing.assert_allclose(variances, own[14].bse ** 2 + own[18].bse ** 2, rtol=0.15)


def test_a_site_is_fitted_as_it_would_be_alone_whatever_the_workers(fits, data):
    pd.testing.assert_frame_equal(fits[19].summary_frame(), alone(data, target=19).summary_frame())
    again = guardstats.fit_each(FORMULA, data, domain="hospital", targets=[0, 19], n_jobs=2)
    pd.testing.assert_frame_equal(again.summary_frame(), fits.summary_frame())
    pd.testing.assert_frame_equal(again.overall(), fits.overall())


def test_the_order_of_a_pooled_sources_rows_does_not_matter(data):
    rare = data.assign(died=data["died"] * (1 - data["treated"] * (data["hospital"] > 15)))
    options = {"formula": f"died ~ {TERMS}", "family": "binomial"}
    first, second = (alone(rows, **options) for rows in (rare, rare.sample(frac=1, random_state=0)))
    np.testing.assert_allclose(first.conf_int(estimand="guard"), second.conf_int(estimand="guard"))


def test_a_pooled_source_with_a_wrong_outcome_has_no_part(data):
    wrong = data.assign(y=data["y"] + 9 * data["x1"] * (data["hospital"] == 17))
    assert alone(wrong, trust="y").domain_weights[17] == 0


def test_a_file_holds_the_pool(fits, tmp_path):
    fits.save(tmp_path / "fits")
    loaded = guardstats.load(tmp_path / "fits")
    for site, results in fits.items():
        assert str(loaded[site].summary()) == str(results.summary())
        pd.testing.assert_frame_equal(loaded[site].cov_library(), results.cov_library())


def test_the_file_grows_by_about_one_own_fit_for_each_further_source(tmp_path):
    for size in (20, 120):
        alone(system(0, size, 40, 30)).save(tmp_path / str(size))
    assert (tmp_path / "120").stat().st_size - (tmp_path / "20").stat().st_size < 100 * 4_000


def test_a_patient_id_is_no_site(data):
    many = pd.concat([data] * 2, ignore_index=True)
    with pytest.raises(InputError, match="2,000"):
        guardstats.fit_each(FORMULA, many.assign(hospital=many.index), domain="hospital")


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_term_that_is_constant_at_the_target_is_the_other_sites(value):
    data = system(1, 8, 300, 300, spreads=np.array([0.3, 0, 0, 0, 0]))
    target = data[(data["hospital"] == 0) & (data["treated"] == value)]
    data = pd.concat([target, data[data["hospital"] > 0]])
    frame = (results := alone(data)).summary_frame()
    others = smf.ols(f"{FORMULA} + C(hospital)", data).fit()
    assert results.params["treated"] == pytest.approx(others.params["treated"], abs=0.05)
    assert frame.loc["treated", ["own", "ci_lower"]].isna().all()
    own = smf.ols("y ~ x1 + x2 + x3", target).fit()
    np.testing.assert_allclose(frame.loc["x1":"x3", "own"], own.params["x1":])
    assert results.predict(target).mean() == pytest.approx(target["y"].mean(), abs=0.1)
