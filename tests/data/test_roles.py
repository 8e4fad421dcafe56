"""An argument with a value for each row is a name, an expression, a Series or an array alike."""

import numpy as np
import pandas as pd
import pytest

import guardstats
from guardstats.evaluation import validate
from guardstats.exceptions import DataWarning, InputError
from tests.samples import assert_same, events, model

OUTCOMES = {"status": "time", "entry": "time", "subject": "time", "exposure": "count"}
# Each role's right column; and a raw one, with the expression that makes the right one from it.
ROLES = {
    "status": ("event", "alive", "1 - alive"),
    "entry": ("entered", "entry_days", "entry_days / 365"),
    "subject": ("id", "code", "code // 10"),
    "exposure": ("time", "days", "days / 365"),
    "offset": ("shift", "lab", "lab / 4"),
    "weights": ("w", "chance", "1 / chance"),
    "groups": ("pair", "id", "id // 2"),
    "strata": ("stratum", "id", "id // 50"),
}


def stacked(seed):
    """The clinics, with an index that starts again at each site."""
    data, i = events(seed, n=150, n_labeled=150), np.arange(600)
    data = data.assign(id=i, code=10 * i + i % 7, pair=i // 2, stratum=i // 50)
    data = data.assign(entered=data["time"] * (i % 3) / 4, shift=data["lab"] / 4, w=1.0 + i % 3)
    data = data.assign(alive=1 - data["event"], chance=1 / data["w"])
    data = data.assign(days=365 * data["time"], entry_days=365 * data["entered"])
    return data.set_axis(i % 150 + 1000 * seed)


DATA, NEW = stacked(0), stacked(1)[:150]


def fit(role, given):
    options = {"status": "event"} if OUTCOMES.get(role) == "time" else {}
    options |= {"family": "poisson"} if role == "exposure" else {}
    formula = OUTCOMES.get(role, "y") + " ~ age + sex"
    return model(DATA, formula, **(options | {role: given})).fit()


def figures(results, **options):
    return validate(results, NEW, **options).summary_frame()


@pytest.mark.parametrize("role", ROLES)
def test_every_form_gives_one_fit_and_one_validation(role):
    name, raw, expression = ROLES[role]
    named = fit(role, name)
    expected = figures(named)
    for given in (expression, DATA[name]):
        assert_same(results := fit(role, given), named)
        pd.testing.assert_frame_equal(figures(results), expected, rtol=1e-3, atol=1e-3)
    # A Series that is computed from a column keeps that column's name.
    for given in (DATA[name].rename(raw), DATA[name].to_numpy()):
        assert_same(results := fit(role, given), named)
        if role in ("status", "entry", "exposure", "offset", "weights"):
            with pytest.raises(InputError, match=f"Pass {role}= to validate"):
                figures(results)
        else:
            with pytest.warns(DataWarning, match=f"The fit had .*{role}"):
                figures(results)
        found = figures(results, **{role: NEW[name].to_numpy()})
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_an_expression_and_its_constants_are_read_again_after_saving(tmp_path):
    days_in_a_year = 365
    results = model(DATA, "count ~ age", family="poisson", exposure="days / days_in_a_year").fit()
    expected = results.predict(NEW, exposure=NEW["time"])
    np.testing.assert_allclose(results.predict(NEW), expected)
    results.save(tmp_path / "f")
    loaded = guardstats.load(tmp_path / "f", namespace={"days_in_a_year": days_in_a_year})
    np.testing.assert_allclose(loaded.predict(NEW), expected)


def test_an_expression_of_the_other_rows_is_not_read_again():
    DATA["patchy"], NEW["patchy"] = (d["time"].mask(d["id"] % 5 == 0) for d in (DATA, NEW))
    for expression in ("time / time.mean()", "patchy.fillna(patchy.mean())"):
        with pytest.raises(InputError, match="Pass exposure= to validate"):
            figures(fit("exposure", expression))


@pytest.mark.parametrize("status", ["ended.notna()", "~ended.isna()", "pd.notna(ended)"])
def test_a_status_may_ask_whether_a_date_is_there(status):
    dates = pd.Timestamp("2020") + pd.to_timedelta(DATA["days"], "D")
    data = DATA.assign(ended=dates.where(DATA["event"] == 1))
    assert_same(model(data, "time ~ age + sex", status=status).fit(), fit("status", "event"))


def test_subgroups_and_scores_take_every_form_on_a_repeated_index():
    results = fit("weights", "w")

    def found(by, score):
        return validate(results, by=by, score=score, n_folds=2).summary_frame().to_numpy()

    expected, old, score = found("age > 50", "9 + lab"), DATA["age"] > 50, 9 + DATA["lab"]
    np.testing.assert_allclose(found(old, score), expected)
    np.testing.assert_allclose(found(old.to_numpy(), score.to_numpy()[:150]), expected)
