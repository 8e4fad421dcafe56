"""The sites as a population: their mean and spread, the typical site, and each against it.

R's values are from lme4 1.1-31 and metafor 3.8-1, on ``system(1, 10, 150, 150)``.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import guardstats
from guardstats import graphics
from guardstats.exceptions import InputError, NotApplicableError, SeparationWarning
from tests.results.databases import OPENERS
from tests.sites.hospitals import MEANS, TERMS, system
from tests.survival.cohorts import cohorts, cumulative, incidence, two_causes

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")
DATA = system(1, 10, 150, 150)
OPTIONS = {
    "y": {},
    "died": {"family": "binomial"},
    "visits": {"family": "poisson", "exposure": "years"},
}


def each(data, outcome, terms=TERMS, **options):
    options = {"domain": "hospital", "sources": [0, 1]} | OPTIONS[outcome] | options
    return guardstats.fit_each(f"{outcome} ~ {terms}", data, **options)


@cache
def fitted(outcome):
    return each(DATA, outcome)


def reloaded(fits, folder):
    fits.save(folder / "sites")
    return guardstats.load(folder / "sites")


@pytest.mark.parametrize(
    ("outcome", "means"),
    [
        ("y", [-1.1961, 0.5343, -0.4296, 0.3047, 0.7106]),
        ("died", [-1.2494, 0.4301, -0.4137, 0.3886, 0.7128]),
        ("visits", [-1.1790, 0.5383, -0.3995, 0.3430, 0.6041]),
    ],
)
def test_the_means_are_lme4s(outcome, means):
    """R: fixef() with (1 + x1 + x2 + x3 + treated || hospital), of the scaled columns."""
    np.testing.assert_allclose(fitted(outcome).overall()["estimate"], means, atol=5e-4)


def test_large_sites_give_what_metafor_makes_of_their_own_estimates():
    """R: rma(test = "knha") and predict(), on each term of each site's lm()."""
    theirs = np.array(
        [
            [-1.2056, -1.5445, -0.8666, 0.4603, -2.3005, -0.1106],
            [0.5302, 0.4158, 0.6446, 0.1385, 0.1966, 0.8638],
            [-0.4272, -0.4945, -0.3599, 0.0487, -0.5563, -0.2982],
            [0.3100, 0.2662, 0.3537, 0.0000, 0.2662, 0.3537],
            [0.7090, 0.4999, 0.9181, 0.2373, 0.1328, 1.2851],
        ]
    )
    ours = fitted("y").overall()
    np.testing.assert_allclose(ours.drop(columns="pvalue").iloc[:, :4], theirs[:, :4], atol=0.02)
    # metafor takes the spread as known, which matters most where it is small.
    longer = (ours["pi_upper"] - ours["pi_lower"]) / (theirs[:, 5] - theirs[:, 4])
    assert longer.iloc[[0, 1, 4]].between(1, 1.1).all() and longer["x3"] > 2
    edge = fitted("y").overall(ours.loc["treated", "pvalue"])
    assert edge.loc["treated", "ci_lower"] == pytest.approx(0, abs=1e-8)


def test_the_intercepts_spread_does_not_rest_on_where_a_slope_pivots():
    """The sites agree where x1 is 3, though that is far from its mean."""
    data = system(2, 8, 200, 200, spreads=[0, 0.5, 0, 0, 0]).eval("x1 = x1 + 3")
    fits = each(data, "y")
    np.testing.assert_allclose(fits.overall()["spread"][:2], fits.params.std()[:2], rtol=0.1)


def test_sites_with_few_events_do_not_pull_the_mean_toward_zero():
    """Most are separated. Their own estimates, weighted by precision, miss by far."""
    means = MEANS * [2.5, 2, 2, 2, 2]
    fits = each(system(0, 50, 40, [40, 40] + [12] * 48, means), "died")
    found = fits.overall()
    assert ((found["ci_lower"] < means) & (means < found["ci_upper"])).all()
    own = pd.DataFrame([fit.diagnostics.coefficients.loc["Intercept"] for fit in fits.values()])
    pooled = np.average(own["target_only"], weights=own["target_only_se"] ** -2.0)
    assert pooled > found.loc["Intercept", "ci_upper"]


@pytest.mark.parametrize("seed", [160, 168])
def test_the_spread_does_not_run_away_with_one_event_to_a_site(seed):
    """In these, Laplace's approximation alone grows with the slopes' variances, without end."""
    means = np.append(-2.5, MEANS[1:])
    data = system(seed, 10, 15, 15, means)
    sources = system(0, 2, 200, 200, means).eval("hospital = hospital + 10")
    data = pd.concat([data, sources], ignore_index=True)
    found = each(data, "died", sources=[10, 11], targets=range(10)).overall()
    assert ((found["ci_lower"] < means) & (means < found["ci_upper"])).all()


@pytest.mark.parametrize("outcome", OPTIONS)
def test_a_site_is_compared_with_the_typical_one_in_its_own_rows(outcome):
    fits, by = fitted(outcome), DATA["hospital"]
    expected = fits.typical.predict(DATA).groupby(by).mean()
    found, compare = fits.standardized(), np.subtract if outcome == "y" else np.divide
    np.testing.assert_allclose(found["own"], compare(DATA[outcome].groupby(by).mean(), expected))
    blend = compare(fits.predict(DATA).groupby(by).mean(), expected)
    np.testing.assert_allclose(found["estimate"], blend, atol=0.03)
    inverse = {
        "y": np.asarray,
        "died": special.expit,
        "visits": lambda x: np.exp(x) * DATA["years"],
    }
    own, typical = (pd.Series(inverse[outcome](DATA[c])) for c in ("linear", "typical"))
    truth = compare(own.groupby(by).mean(), typical.groupby(by).mean())
    assert truth.between(found["ci_lower"], found["ci_upper"]).sum() >= 9


def test_the_limits_leave_out_case_mix_and_allow_for_the_typical_sites_error():
    plain = fitted("y").standardized()
    mixed = each(DATA.eval("y = y + 20 * x1"), "y").standardized()
    np.testing.assert_allclose(mixed, plain, atol=0.03)
    assert (plain["ci_upper"] - plain["ci_lower"]).min() > np.ptp(
        fitted("y").overall().iloc[0, 1:3]
    )


def test_a_site_with_no_event_no_label_or_missing_covariates(tmp_path):
    data, at = DATA[DATA["hospital"] < 6].copy(), DATA["hospital"]
    data.loc[at == 2, "died"], data.loc[at == 3, "died"] = 0, np.nan
    data.loc[(at == 4) & (data["died"] == 1) & (data["x2"] > 0), "x1"] = np.nan
    fits = each(data, "died")
    found, complete = fits.standardized(), data[data["hospital"] == 4].dropna()
    assert found.loc[2, "own"] == found.loc[2, "ci_lower"] == 0
    exact = stats.beta.ppf(0.975, 1, 150) / fits.typical.predict(data[300:450]).mean()
    assert exact < found.loc[2, "ci_upper"] < 1
    assert found.loc[3].isna().tolist() == [False, True, True, True]
    assert found.loc[4, "own"] == pytest.approx(
        complete["died"].sum() / fits.typical.predict(complete).sum()
    )
    assert len(graphics.plot_funnel(reloaded(fits, tmp_path)).axes[0].lines[0].get_xdata()) == 5


def test_weights_and_clusters_count_for_what_they_are_worth():
    data, once = DATA.assign(id=DATA.index), fitted("y").overall()
    copies = each(pd.concat([data] * 3, ignore_index=True), "y", groups="id").overall()
    np.testing.assert_allclose(
        copies.drop(columns="pvalue"), once.drop(columns="pvalue"), atol=0.03
    )
    junk = data.assign(y=data["y"] + 5, w=1e-9)
    weighted = each(pd.concat([data.assign(w=1), junk], ignore_index=True), "y", weights="w")
    np.testing.assert_allclose(weighted.overall()["estimate"], once["estimate"], atol=0.01)
    np.testing.assert_allclose(weighted.standardized(), fitted("y").standardized(), atol=0.03)


def test_only_the_targets_count():
    some = each(DATA, "y", targets=[2, 3, 4]).overall()
    alone = each(DATA[DATA["hospital"].between(2, 4)], "y", sources=None).overall()
    np.testing.assert_allclose(some, alone, atol=1e-4)
    with pytest.raises(NotApplicableError, match="needs two"):
        each(DATA, "y", targets=[2]).overall()


def test_a_level_with_no_event_at_any_site_is_said_to_be_separated():
    fits = each(DATA.eval("died = died * (1 - treated)"), "died", targets=[0, 1, 2])
    with pytest.warns(SeparationWarning, match="All the sites' labels"):
        assert np.isfinite(fits.overall()).all(axis=None)


@cache
def wards():
    """Hospital 2 lacks the reference level, and hospital 3 another."""
    data = DATA[DATA["hospital"] < 5].assign(ward=np.resize(list("abc"), 750))
    data["y"] += data["ward"].map({"a": 0, "b": 2, "c": 5})
    data = data[~(data["hospital"].astype(str) + data["ward"]).isin(["2a", "3c"])]
    return data, each(data, "y", "ward + x1 + x2 + ward:x3")


def test_sites_that_lack_a_level_count_in_the_common_coding():
    _, fits = wards()
    params, terms = fits.params, ["ward[T.b]", "ward[T.c]"]
    np.testing.assert_allclose(fits.overall().loc[terms, "estimate"], [2, 5], atol=0.2)
    assert (fits.overall().loc[terms, "spread"] < 0.3).all()
    assert params.loc[0].equals(fits[0].params) and params.loc[3].dropna().equals(fits[3].params)
    assert params.loc[2].dropna().equals(fits[2].params.drop(["Intercept", "ward[T.c]"]))


def test_a_site_with_one_level_counts_but_some_site_must_have_the_reference():
    data = wards()[0]
    data = data[(data["hospital"] < 3) | (data["ward"] == "b")]
    found = each(data, "y", "ward + x1 + x2 + x3").overall()
    np.testing.assert_allclose(found["estimate"][1:3], [2, 5], atol=0.3)
    with pytest.raises(NotApplicableError, match="No fitted site has the level 'a'"):
        each(data, "y", "ward + x1", targets=[3, 4]).overall()


def test_no_site_need_have_every_level():
    data, _ = wards()
    data = data[(data["hospital"] == 2) | (data["ward"] != "c")]
    found = each(data, "y", "ward + x1 + x2 + x3", sources=None).overall()
    np.testing.assert_allclose(found["estimate"][1:3], [2, 5], atol=0.4)
    assert found["spread"].isna().tolist() == [False, False, True, False, False, False]


def test_an_unknown_site_gets_the_typical_fit_only_when_asked():
    fits, rows = fitted("visits"), DATA[:4].assign(hospital=[3, 99, np.nan, 0])
    with pytest.raises(InputError, match="unknown='typical'"):
        fits.predict(rows)
    expected = fits.typical.predict(rows)
    expected.iloc[[0, 3]] = fits.predict(rows.iloc[[0, 3]])
    pd.testing.assert_series_equal(fits.predict(rows, unknown="typical"), expected)
    np.testing.assert_allclose(fits.typical.conf_int(0.2), fits.overall(0.2).filter(like="pi_"))
    assert fits.equation(unknown="typical").endswith(fits.typical.equation())
    with pytest.raises(InputError, match="unknown must"):
        fits.predict(rows, unknown="mean")


@pytest.fixture(params=OPENERS)
def database(request):
    yield from OPENERS[request.param]()


def joined(database, fits, rows, params, **options):
    """Run the equation that reads a table of `params`."""
    columns = [f"{database.quote}{n}{database.quote} {database.types['double']}" for n in params]
    database.run("DROP TABLE IF EXISTS coefs")
    database.run(f"CREATE TEMPORARY TABLE coefs (site INTEGER, {', '.join(columns)})")
    for row in params.itertuples():
        database.run(
            f"INSERT INTO coefs VALUES ({', '.join(map(str, row)).replace('nan', 'NULL')})"
        )
    database.predict(fits, rows)
    sql = fits.equation("sql", dialect=database.dialect, table="coefs", rows="patients", **options)
    query = f"SELECT {sql} FROM patients LEFT JOIN coefs ON hospital = site ORDER BY place"
    return np.array(database.run(query), dtype=float)[:, 0]


def test_sql_gives_the_same_with_its_coefficients_inside_or_in_a_table(database):
    data, fits = wards()
    rows = pd.concat([data[::37], data[:2].assign(hospital=99)], ignore_index=True)
    expected = fits.predict(rows, unknown="typical")
    np.testing.assert_allclose(database.predict(fits, rows, unknown="typical"), expected)
    found = joined(database, fits, rows, fits.params, unknown="typical")
    np.testing.assert_allclose(found, expected)
    # The table is what counts, but not for the site whose reference differs.
    doubled = expected * rows["hospital"].map({0: 2, 1: 2, 2: 1, 3: 2, 4: 2})
    np.testing.assert_allclose(joined(database, fits, rows, 2 * fits.params), doubled)
    unseen = data[:2].assign(hospital=[2, 3], ward=["a", "c"])
    assert np.isnan(joined(database, fits, unseen, fits.params)).all()
    found = joined(database, fits, unseen, fits.params, unknown="typical")
    np.testing.assert_allclose(found, fits.typical.predict(unseen))


def test_a_table_holds_the_coefficients_of_splines_and_interactions(database):
    data = DATA[DATA["hospital"] < 3].assign(ward=np.resize(list("abc"), 450))
    fits = each(data, "visits", "bs(x1, df=4) * ward + center(x2):treated", sources=None)
    found = joined(database, fits, data[::41], fits.params)
    np.testing.assert_allclose(found, fits.predict(data[::41]), rtol=1e-9)


def test_a_column_in_both_tables_needs_the_name_of_the_rows():
    with pytest.raises(InputError, match=r"'x1'.*rows='patients'"):
        fitted("y").equation("sql", table="coefs")
    with pytest.raises(InputError, match="Call equation"):
        fitted("y").equation(table="coefs")


def test_a_file_gives_the_same_and_can_be_saved_again(tmp_path):
    (data, fits), rows = wards(), wards()[0][:3].assign(hospital=99)
    loaded = reloaded(reloaded(fits, tmp_path), tmp_path)
    for ask in (lambda f: f.overall(0.1), lambda f: f.standardized(), lambda f: f.params):
        pd.testing.assert_frame_equal(ask(loaded), ask(fits))
    assert loaded.predict(rows, unknown="typical").equals(fits.typical.predict(rows))
    loaded.typical.save(tmp_path / "typical")
    frames = (f.get_prediction(data).summary_frame() for f in (fits.typical, loaded.typical))
    pd.testing.assert_frame_equal(*frames)
    assert str(guardstats.load(tmp_path / "typical").summary()) == str(fits.typical.summary())
    with pytest.raises(InputError, match="only at the default"):
        loaded.standardized(0.1)


def test_a_file_lacks_a_typical_site_that_would_give_one_label_back(tmp_path):
    rare = (DATA["hospital"] < 2) & (DATA["x1"] > 0.5) | (DATA.index % 150 > 140)
    data = DATA.assign(rare=1 * rare, y=DATA["y"].mask((DATA.index > 441) & rare))
    fits = each(data, "y", "x2 + rare", targets=[2, 3, 4])
    assert np.isfinite(fits.typical.params).all()
    with pytest.raises(InputError, match="no typical site"):
        reloaded(fits, tmp_path).overall()


def test_times_to_an_event_are_compared_by_their_risk(tmp_path):
    data = cohorts(sizes=(300,) * 5)
    fits = guardstats.fit_each("time ~ age + male", data, domain="site", status="dead")
    found, truth = fits.overall().loc[["age", "male"]], [0.05, 0.5]
    assert ((found["ci_lower"] < truth) & (truth < found["ci_upper"])).all()
    risks = fits.typical.predict(data, times=4)
    assert np.abs(risks + np.expm1(-cumulative(data, 4))).mean() < 0.03
    ratios = fits.standardized(times=4)
    own = fits.summary_frame(times=4)["own"]
    np.testing.assert_allclose(ratios["own"], own / risks.groupby(data["site"]).mean())
    assert ((ratios["ci_lower"] < 1) & (ratios["ci_upper"] > 1)).all()
    loaded = reloaded(fits, tmp_path)
    pd.testing.assert_frame_equal(loaded.standardized(), fits.standardized())
    assert loaded.predict(data.assign(site=9), unknown="typical").equals(fits.typical.predict(data))
    with pytest.raises(NotApplicableError, match="Leave table out"):
        fits.equation("sql", table="t")


def test_the_typical_site_has_competing_causes_and_strata():
    data = two_causes(sizes=(300,) * 4)
    causes = {"status": "cause == 'relapse'", "competing": "cause == 'death'"}
    fits = guardstats.fit_each("time ~ age + strata(male)", data, domain="site", **causes)
    assert np.abs(fits.typical.predict(data, times=4) - incidence(data, 4)).mean() < 0.03
    ratios = fits.standardized(times=4)
    assert ((ratios["ci_lower"] < 1) & (ratios["ci_upper"] > 1)).all()


def test_the_funnel_has_the_limits_of_a_count_and_names_a_site_beyond_the_spread():
    data = system(3, 12, 200, 200, MEANS * [1, 0, 0, 0, 0], [0.1, 0, 0, 0, 0])
    data.loc[(data["hospital"] == 7) & (data.index % 3 == 0), "died"] = 1
    fits = each(data, "died", "x2")
    ax = graphics.plot_funnel(fits).axes[0]
    points, low, high, outer_low, outer_high, _ = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose(points[:, 1], fits.standardized()["own"])
    risk = fits.typical.predict(data[:200]).mean()
    exact = np.array(stats.binom.interval(0.95, 200, risk)) / (200 * risk)
    drawn = [np.interp(points[0, 0], *line.T) for line in (low, high)]
    np.testing.assert_allclose(drawn, exact, atol=0.03)
    assert (outer_low < low)[:, 1].all() and (outer_high > high)[:, 1].all()
    assert [text.get_text() for text in ax.texts] == ["7"]
