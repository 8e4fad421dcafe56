import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from patsy import dmatrix
from scipy import special, stats

from guardstats import evaluation, graphics
from guardstats.exceptions import InputError
from tests.samples import events, fit

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.FewLabelsWarning")


@pytest.fixture(scope="module")
def data():
    rows = events(n=150)
    risk = special.expit(0.04 * (rows["age"] - 50) + 0.2 * rows["lab"])
    return rows.assign(risk=risk, ward=rows.index // 3, w=1.0 + rows.index % 3)


def unnamed(data):
    """Without their site, a source's labeled rows serve as new rows."""
    return data.drop(columns="site")


@pytest.fixture(scope="module")
def logistic(data):
    return fit(data, "event ~ age + sex", family="binomial")


@pytest.fixture(scope="module")
def validation(logistic):
    return evaluation.validate(logistic, score="risk", n_folds=3)


def draw(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax.figure
    return ax


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label() == label).get_xydata().T


def band(ax):
    """Give the first band's lower and upper limits."""
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    return pd.DataFrame(corners).groupby(0)[1].agg(["min", "max"]).to_numpy().T


@pytest.mark.parametrize(
    ("outcome", "family", "options"),
    [
        ("y", sm.families.Gaussian(), {"weights": "w", "groups": "ward"}),
        ("count", sm.families.Poisson(), {}),
        ("event", sm.families.Binomial(), {"weights": "w"}),
    ],
)
def test_the_curve_and_band_are_those_of_a_statsmodels_spline(data, outcome, family, options):
    results = fit(data, f"{outcome} ~ age + sex", family=type(family).__name__.lower(), **options)
    new = unnamed(data)[150:300]
    ax = draw(graphics.plot_calibration, evaluation.validate(results, new, score="risk"))
    grid, curve = line(ax, "deployed score")
    x, at = family.link(new["risk"].to_numpy()), family.link(grid)
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], method="inverted_cdf")
    spline = f"cr(x, knots=[{middle}], lower_bound={low}, upper_bound={high}) - 1"
    design, basis = (np.asarray(dmatrix(spline, {"x": values})) for values in (x, at))
    y, w = new[outcome].to_numpy(), new["w"].to_numpy() if options else np.ones(150)
    own = sm.GLM(y, design, family, var_weights=w).fit(tol=1e-12)
    center = basis @ own.params
    np.testing.assert_allclose(curve, family.link.inverse(center), rtol=1e-6)

    # The jackknife, with one Newton step for each unit left out.
    units = new["ward"].to_numpy() if "groups" in options else np.arange(150)
    steps, weighted = [], design.T * w * family.variance(own.mu)
    for out in (units == unit for unit in np.unique(units)):
        score = (w * (y - own.mu))[out] @ design[out]
        steps.append(np.linalg.solve(weighted[:, ~out] @ design[~out], score))
    variance = ((np.array(steps) @ basis.T) ** 2).sum(axis=0)
    if outcome == "event":
        reach = basis @ own.cov_params() @ design.T * w
        variance = np.maximum(variance, reach**2 @ family.variance(own.mu))
    half = stats.t.ppf(0.975, len(steps) - 1) * np.sqrt(variance)
    expected = family.link.inverse(np.array([center - half, center + half]))
    np.testing.assert_allclose(band(ax), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The score is exactly 0")
@pytest.mark.parametrize("n_events", [0, 2, 40])
@pytest.mark.parametrize("values", [[0.3], [0, 1], [0.1, 0.2, 0.6], np.linspace(0, 1, 20)])
def test_a_band_of_risks_is_open_and_within_0_and_1(data, logistic, n_events, values):
    new = unnamed(data)[150:250].assign(
        event=1.0 * (np.arange(100) < n_events), risk=np.resize(values, 100)
    )
    ax = draw(graphics.plot_calibration, evaluation.validate(logistic, new, score="risk"))
    (lower, upper), curve = band(ax), line(ax, "deployed score")[1]
    assert ((lower >= 0) & (lower < curve) & (curve < upper) & (upper <= 1)).all()
    assert upper.min() > 0.01


def test_only_an_in_sample_plot_says_so(data, logistic, validation):
    for given, says in [((logistic,), True), ((logistic, data), False), ((validation,), False)]:
        ax = draw(graphics.plot_calibration, *given)
        assert any("in-sample" in text.get_text() for text in ax.texts) == says


def test_the_histograms_are_those_of_the_held_out_predictions(validation):
    ax = draw(graphics.plot_calibration, validation)
    for patch, method in zip(ax.patches, ["deployed", "guard"], strict=True):
        heights, edges, _ = patch.get_data()
        counts = np.histogram(validation.predictions[method].clip(edges[0], edges[-1]), edges)[0]
        np.testing.assert_allclose(heights / heights.sum(), counts / 100, atol=1e-12)


def test_the_net_benefit_is_true_positives_less_false_ones_at_the_odds(validation):
    t, table = np.array([0.2, 0.35, 0.5]), validation.predictions.assign(everyone=1, no_one=0)
    ax = draw(graphics.plot_decision_curve, validation, thresholds=t)
    labels = {"deployed": "deployed score", "recalibration": "recalibrated score"}
    labels |= {"everyone": "treat all", "no_one": "treat none", "guard": "the fit"}
    for method, label in labels.items():
        treated, event = table[[method]].to_numpy() >= t, table[["observed"]].to_numpy() == 1
        gains = (treated & event) - (treated & ~event) * t / (1 - t)
        np.testing.assert_allclose(line(ax, label), [t, gains.mean(axis=0)], atol=1e-12)
    risk = table[["guard"]].to_numpy()
    binomial = np.sqrt((treated * risk * (1 - risk)).sum(axis=0)) / (1 - t) / 100
    errors = np.maximum(stats.sem(gains), binomial)
    expected = stats.t.interval(0.95, 99, gains.mean(axis=0), errors)
    np.testing.assert_allclose(band(ax), expected, atol=2e-3)


def test_with_no_event_among_the_treated_the_band_keeps_the_binomial_width(data, logistic):
    new = unnamed(data)[150:250].assign(event=lambda rows: 1.0 * (logistic.predict(rows) < 0.3))
    highest = np.sort(logistic.predict(new))[-2]
    validation = evaluation.validate(logistic, new)
    ax = draw(graphics.plot_decision_curve, validation, thresholds=[0, highest - 1e-9])
    lower, upper = band(ax)[:, 1]
    treated = logistic.predict(new).loc[lambda risk: risk >= highest]
    error = np.sqrt((treated * (1 - treated)).sum()) / (1 - highest) / 100
    assert upper - lower >= 2 * 1.96 * error


def test_what_cannot_be_drawn_is_refused(data, logistic, validation):
    with pytest.raises(InputError, match="outcome of 0 and 1"):
        graphics.plot_decision_curve(evaluation.validate(fit(data), unnamed(data)[150:300]))
    with pytest.raises(InputError, match=r"must come from evaluation\.validate"):
        graphics.plot_decision_curve(logistic)
    for thresholds in (0.2, [10, 20], [0.1, np.nan], "low"):
        with pytest.raises(InputError, match="two or more risks"):
            graphics.plot_decision_curve(validation, thresholds=thresholds)
    with pytest.raises(InputError, match="leave out 'data'"):
        graphics.plot_calibration(validation, data)
