"""statsmodels' names have its meanings. With an infinite penalty, the fit is the target's OLS."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import guardstats
from guardstats import baselines
from tests.samples import clinics, events, fit, labeled_target, model

FORMULA = "y ~ arm + I(bmi * 1) + age:sex + I(age**2)"


@pytest.mark.parametrize(
    ("formula", "weights"), [(FORMULA, None), ("y ~ 0 + age", None), ("y ~ 0 + arm", "age")]
)
def test_counts_and_r_squared(data, formula, weights):
    rows = labeled_target(data)
    theirs = smf.wls(formula, rows, weights=rows[weights] if weights else 1.0).fit()
    built = model(data, formula, weights=weights)
    ours = built.fit(penalty=np.inf)
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)
    assert ours.rsquared == pytest.approx(theirs.rsquared)
    np.testing.assert_allclose(
        np.column_stack([built.endog, built.exog]),
        np.column_stack([theirs.model.endog, theirs.model.exog]),
    )
    blend, w = ours.refit(penalty=0.1), theirs.model.weights
    assert 1 - blend.rsquared == pytest.approx(
        (w * blend.resid**2).sum() / theirs.ssr * (1 - theirs.rsquared)
    )


def test_joint_and_pairwise_tests(data):
    theirs = smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3")
    ours = model(data, FORMULA).fit(penalty=np.inf, estimand="guard")
    options = {
        "combine_terms": ["age"],
        "extra_constraints": [("both", np.eye(7)[3:5])],
        "scalar": True,
    }
    mine, expected = (r.wald_test_terms(**options).table for r in (ours, theirs))
    assert list(mine.index) == list(expected.index)
    np.testing.assert_allclose(mine["statistic"], expected["statistic"].astype(float), rtol=1e-6)
    np.testing.assert_allclose(
        mine["pvalue"], np.minimum(expected["pvalue"].astype(float) / 0.8, 1), rtol=1e-5
    )
    assert list(ours.wald_test_terms(skip_single=True).table.index) == ["arm", "age:sex"]
    assert ours.f_test(np.eye(7)[1:3]).fvalue == pytest.approx(theirs.f_test(np.eye(7)[1:3]).fvalue)

    mine, expected = (r.t_test_pairwise("arm").result_frame for r in (ours, theirs))
    assert (list(mine.index), list(mine)) == (list(expected.index), list(expected))
    np.testing.assert_allclose(mine.iloc[:, :3], expected.iloc[:, :3], rtol=1e-6)
    assert (mine["pvalue-hs"] >= mine["P>|z|"]).all()


@pytest.mark.parametrize("name", ["aic", "bic", "llf"])
def test_a_likelihood_is_refused_with_the_alternative(results, name):
    with pytest.raises(AttributeError, match=r"no likelihood.*backtest"):
        getattr(results, name)


@pytest.mark.filterwarnings("ignore::guardstats.exceptions.BorrowedWholeWarning")
def test_summary_col_takes_every_kind_of_result(data, results, tmp_path):
    results.save(tmp_path / "f")
    logistic = fit(events(), "event ~ age", family="binomial")
    source = smf.ols("y ~ age", clinics(1)).fit()
    kinds = [
        results.refit(penalty="guided"),
        guardstats.load(tmp_path / "f"),
        guardstats.pool([results, fit(data.assign(bmi=data["bmi"].round()))]),
        fit(clinics(n_labeled=0)),
        fit(clinics(), "y ~ age", fitted_sources={"far": source}),
        logistic,
        baselines.mixed(logistic),
    ]
    row = summary_col(kinds, stars=True).tables[0].loc["age"]
    assert [cell.rstrip("*") for cell in row] == [f"{r.params['age']:.4f}" for r in kinds]
