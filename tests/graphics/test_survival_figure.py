import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from guardstats import GUARD, load
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.graphics import plot_survival

matplotlib.use("agg")
NEW = pd.DataFrame({"age": [50, 70]}, index=["_$\\bad$", "older"])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """A loaded fit, whose target is followed for 4 years of 10."""
    rng = np.random.default_rng(0)
    site, age = np.repeat([0, 1, 2], 200), rng.normal(60, 10, 600)
    time, end = rng.exponential(15 * np.exp(-0.05 * (age - 60))), np.where(site == 0, 4, 10)
    data = pd.DataFrame({"site": site, "age": age, "t": np.minimum(time, end), "dead": time < end})
    model = GUARD.from_formula("t ~ age", data, status="dead", domain="site", target=0)
    model.fit().save(path := tmp_path_factory.mktemp("survival") / "fit")
    return load(path)


def band_at(band, time):
    x, y = band.get_paths()[0].vertices.T
    return y[x == time].min(), y[x == time].max()


def test_curves_and_bands_are_the_predictions_and_names_stay_text(short):
    figure = plot_survival(short, NEW, alpha=0.2)
    ax, expected = figure.axes[0], short.get_prediction(NEW, times=4).summary_frame(0.2)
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
    assert ax.lines[0].get_ydata()[0] == pytest.approx(1)
    assert ax.get_legend().get_texts()[0].get_text() == "Ann"


def test_what_cannot_be_drawn_is_refused(short, results):
    with pytest.raises(NotApplicableError, match="status="):
        plot_survival(results, NEW)
    with pytest.raises(InputError, match="1 to 8 rows"):
        plot_survival(short, pd.concat([NEW] * 5))
    with pytest.raises(InputError, match=r"missing in the row.*older"):
        plot_survival(short, NEW.assign(age=[50, np.nan]))
    with pytest.raises(InputError, match="labels needs 2"):
        plot_survival(short, NEW, labels=["one"])
