"""More sources than are carried, and terms that do not vary in a site."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import guardstats
from guardstats import GUARD
from guardstats.exceptions import FailedSiteWarning, InputError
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


def test_small_sites_do_not_shrink_the_strong_effect_of_a_rare_level():
    """At 80 sites of 25, the two treated patients nearly always die, and Firth's fit says 1.5."""
    data = system(2, 80, 25, 25, spreads=np.zeros(5)).eval("treated = 1.0 * (index % 25 < 2)")
    risks = special.expit(-0.5 + 0.5 * data["x1"] + 3.5 * data["treated"])
    data["died"] = 1.0 * (np.random.default_rng(0).random(len(data)) < risks)
    pooled = smf.logit("died ~ x1 + treated", data).fit(disp=0)
    results = alone(data, "died ~ x1 + treated", family="binomial")
    assert abs(results.params["treated"] - pooled.params["treated"]) < 1.5 * pooled.bse["treated"]


def test_a_target_whose_own_fit_is_wild_has_intervals_of_the_order_of_one_with_no_label():
    data = system(1, 4, 200, [7, 200, 200, 200])
    options = {"formula": f"died ~ {TERMS}", "family": "binomial"}
    unlabeled = data.assign(died=data["died"].where(data["hospital"] > 0))
    few, none = (alone(rows, **options).conf_int(estimand="guard") for rows in (data, unlabeled))
    assert (np.ptp(few, axis=1) < 4 * np.ptp(none, axis=1)).all()


def test_a_level_that_a_site_never_had_gets_the_typical_site_in_python_and_in_sql():
    data = system(0, 4, 90, 90).assign(ward=lambda d: np.array([*"abc"])[d.index % 3])
    seen = data.query("hospital > 0 or ward != 'c'")
    fits, new = guardstats.fit_each("y ~ x1 + ward", seen, domain="hospital"), data[:3]
    with pytest.raises(InputError, match=r"At 0.*unknown level 'c'"):
        fits.predict(new)
    expected = [*fits[0].predict(new[:2]), *fits.typical.predict(new[2:])]
    np.testing.assert_allclose(fits.predict(new, unknown="typical"), expected)
    with closing(sqlite3.connect(":memory:")) as database:
        new.to_sql("new", database)
        query = f"SELECT {fits.equation('sql', unknown='typical')} FROM new"
        np.testing.assert_allclose(pd.read_sql(query, database).iloc[:, 0], expected)


def test_a_site_that_cannot_be_saved_is_named_and_the_rest_are_saved(tmp_path):
    data = system(0, 3, 60, 60).eval("rare = 1.0 * (index % 60 < 1 + 5 * hospital)")
    fits = guardstats.fit_each("y ~ rare", data, domain="hospital", target_specific="0 + rare")
    with pytest.warns(FailedSiteWarning, match="no fit for 0"):
        fits.save(tmp_path / "fits")
    loaded = guardstats.load(tmp_path / "fits")
    assert list(loaded.failed) == [0]
    pd.testing.assert_frame_equal(loaded.summary_frame(), fits.summary_frame()[1:])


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
