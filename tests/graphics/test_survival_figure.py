import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from guardstats import GUARD, compare, load
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.graphics import plot_effects, plot_survival

matplotlib.use("agg")
NEW = pd.DataFrame({"age": [50, 70], "arm": "x"}, index=["_$\\bad$", "older"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fitted():
    """A fit whose target is followed for 4 years of 10."""
    rng = np.random.default_rng(0)
    site, age = np.repeat([0, 1, 2], 200), rng.normal(60, 10, 600)
    time, end = rng.exponential(15 * np.exp(-0.05 * (age - 60))), np.where(site == 0, 4, 10)
    data = pd.DataFrame({"site": site, "age": age, "t": np.minimum(time, end), "dead": time < end})
    data["arm"] = rng.choice(["x", "y"], 600)
    return GUARD.from_formula("t ~ age + arm", data, status="dead", domain="site", target=0).fit()


@pytest.fixture(scope="module")
def short(fitted, tmp_path_factory):
    fitted.save(path := tmp_path_factory.mktemp("survival") / "fit")
    return load(path)


def band_at(band, time):
    x, y = band.get_paths()[0].vertices.T
    return y[x == time].min(), y[x == time].max()


def test_curves_and_bands_are_the_predictions_and_names_stay_text(short):
    figure = plot_survival(short, NEW, alpha=0.2)
    ax = figure.axes[0]
    expected = short.get_prediction(NEW, times=4, estimand="guard").summary_frame(0.2)
    for line, band, row in zip(ax.lines, ax.collections, expected.to_numpy(), strict=True):
        np.testing.assert_allclose(
            [np.interp(4, *line.get_data()), *band_at(band, 4)], row[[0, 2, 3]]
        )
    hatched = next(patch for patch in ax.patches if patch.get_hatch())
    assert (hatched.get_x(), hatched.get_width()) == (4, 6)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert all(text in svg.getvalue() for text in ("_$\\bad$", "borrowed whole", "80%"))


def test_the_target_band_ends_with_its_follow_up(short):
    ax = Figure().subplots()
    options = {"which": "survival", "estimand": "target", "labels": ["Ann"], "ax": ax}
    assert plot_survival(short, NEW[:1], **options) is ax.figure
    assert ax.collections[0].get_paths()[0].vertices[:, 0].max() == 4
    own = short.get_prediction(NEW[:1], which="survival", times=4).summary_frame()["own"]
    times, curve = ax.lines[0].get_data()
    assert curve[0] == pytest.approx(1)
    assert curve[times == 4] == pytest.approx(own.to_numpy())
    assert np.isnan(curve[times > 4]).all()
    assert ax.get_legend().get_texts()[0].get_text() == "Ann"


def test_a_standardised_curve_is_the_mean_of_everyones_at_that_level(fitted):
    ax = plot_survival(fitted, by="arm", which="survival").axes[0]
    effects = fitted.get_effects("arm", times=4, estimand="guard").summary_frame()
    ages = fitted.model.exog[:, -1]
    for arm, line, band in zip("xy", ax.lines, ax.collections, strict=True):
        everyone = fitted.predict(
            pd.DataFrame({"age": ages, "arm": arm}), which="survival", times=4
        )
        assert np.interp(4, *line.get_data()) == pytest.approx(everyone.mean(), abs=2e-3)
        limits = effects.loc[(arm, "mean"), ["ci_upper", "ci_lower"]]
        np.testing.assert_allclose(band_at(band, 4), 1 - limits)
        assert line.get_ydata()[0] == 1


def test_effects_at_several_times_are_drawn_and_compared_by_time(fitted):
    effects = fitted.get_effects("arm", times=[2, 3])
    ax = plot_effects(effects, measure="difference").axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()] == ["time 2: y", "time 3: y"]
    expected = effects.summary_frame().xs(("y", "difference"), level=["value", "measure"])
    drawn = [line.get_xdata() for line in ax.lines[:2]]
    np.testing.assert_allclose(drawn, expected[["estimate", "own"]].T)
    rows = compare([effects], terms=["difference"]).tables[0].table.rows
    assert [row[1:3] for row in rows] == [["2", "y"], ["3", "y"]]
    with pytest.raises(InputError, match="all at a list of times"):
        compare([effects, fitted.get_effects("arm", times=2)])


def test_what_cannot_be_drawn_is_refused(fitted, short, results):
    with pytest.raises(InputError, match="either new"):
        plot_survival(fitted)
    with pytest.raises(InputError, match="at most 8 values"):
        plot_survival(fitted, by="age")
    with pytest.raises(InputError, match="hold no data"):
        plot_survival(short, by="arm")
    with pytest.raises(NotApplicableError, match="status="):
        plot_survival(results, NEW)
    with pytest.raises(InputError, match="1 to 8 rows"):
        plot_survival(short, pd.concat([NEW] * 5))
    with pytest.raises(InputError, match=r"missing in the row.*older"):
        plot_survival(short, NEW.assign(age=[50, np.nan]))
    with pytest.raises(InputError, match="labels needs 2"):
        plot_survival(short, NEW, labels=["one"])
