import io
import sys
from functools import partial

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from guardstats import graphics
from guardstats.evaluation import backtest
from guardstats.exceptions import InputError, NotApplicableError
from tests.samples import FORMULA, clinics, fit

matplotlib.use("agg")
PLOTS = [
    graphics.plot_coefficients,
    graphics.plot_weights,
    graphics.plot_path,
    graphics.plot_overlap,
    graphics.plot_balance,
    graphics.plot_covariance,
    partial(graphics.plot_union, term="g[T._$\\bad$]"),
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def crowded():
    """Thirty sources, with long names that are not valid mathematics."""
    data = clinics(n=775, n_labeled=775)
    data["site"] = [f"_$\\bad$ University Teaching Hospital number {i % 31}" for i in data.index]
    data["g"] = data["sex"].map({"F": "A", "M": "_$\\bad$"})
    return fit(data, "y ~ g + age", target=data["site"][0])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("plot", PLOTS)
def test_names_stay_text_and_inside_the_figure(crowded, plot):
    figure = plot(crowded)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert "_$\\bad$" in svg.getvalue()
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert (drawn.min > -0.02).all()
    assert (drawn.max < figure.get_size_inches() + 0.02).all()
    own = Figure()
    assert plot(crowded, ax=own.subplots()) is own


def test_the_marks_are_the_results_numbers(results):
    ax = graphics.plot_coefficients(results).axes[0]
    answers = {"guard": results.params, "target": results.own_params}
    for (estimand, values), line, bars in zip(
        answers.items(), ax.lines, ax.collections, strict=False
    ):
        np.testing.assert_allclose(line.get_xdata(), values[1:])
        np.testing.assert_allclose(
            np.array(bars.get_segments())[:, :, 0], results.conf_int(estimand=estimand)[1:]
        )
    bars = graphics.plot_weights(results).axes[0].patches
    target, *sources = results.domain_weights
    np.testing.assert_allclose(
        [bar.get_width() for bar in bars[-4:]], [target, *sorted(sources)[::-1]]
    )
    kept = [
        s
        for i, c in enumerate(graphics.plot_union(results, "age").axes[0].collections)
        if i != 2  # those that were screened out
        for s in c.get_segments()
    ]
    ends = np.array(kept)[:, :, 0]
    union = results.conf_int(estimand="guard").loc["age"]
    np.testing.assert_allclose([ends.min(), ends.max()], union)


def test_with_no_source_one_answer_is_drawn_and_the_sources_figures_are_refused(data):
    alone = fit(data[data["site"] == "a"])
    legend = graphics.plot_coefficients(alone).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["target alone"]
    assert len(graphics.plot_balance(alone).axes[0].lines[1].get_xdata()) == 3
    for plot in set(PLOTS) - {graphics.plot_coefficients, graphics.plot_balance}:
        with pytest.raises(NotApplicableError, match="this fit has none"):
            plot(alone)


def test_weights_past_the_ten_heaviest_share_a_bar(crowded):
    ax = graphics.plot_weights(crowded).axes[0]
    target, *sources = crowded.domain_weights
    sources.sort(reverse=True)
    expected = [target, *sources[:10], sum(sources[10:])]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches[-12:]], expected, atol=1e-12)
    assert ax.get_yticklabels()[-1].get_text() == "20 other sources"


def test_coefficients_take_the_users_labels(results):
    ax = graphics.plot_coefficients(results, labels={"age": "Age, years"}).axes[0]
    assert [t.get_text() for t in ax.get_yticklabels()] == ["sex[T.M]", "Age, years", "bmi"]
    with pytest.raises(InputError, match="no term 'Age'"):
        graphics.plot_coefficients(results, labels={"Age": "age"})


def test_a_backtest_of_sites_is_drawn_by_site():
    data = clinics().replace({"site": {"c": "$\\bad$"}})
    options = {"targets": ["d", "$\\bad$"], "borrow": "others", "methods": ["guard", "pooled"]}
    scores = backtest(FORMULA, data, domain="site", n_splits=2, **options)
    figure = graphics.plot_backtest(scores)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.get_xlabel() == "Target site"
    assert [t.get_text() for t in ax.get_xticklabels()] == options["targets"]
    means = scores[scores["method"] == "guard"].groupby("target")["excess_risk"].mean()
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), means[options["targets"]])


def test_the_backtest_has_a_line_for_each_method():
    data = clinics().assign(year=np.repeat(range(2000, 2004), 200))
    scores = backtest(FORMULA, data, domain="year", targets=2001, n_splits=2)
    ax = graphics.plot_backtest(scores).axes[0]
    assert [t.get_text() for t in ax.get_legend().get_texts()] == list(scores["method"].unique())
    np.testing.assert_allclose(
        ax.lines[0].get_ydata().astype(float), scores.summary().xs("guard", level="method")["mean"]
    )


def test_an_unknown_term_is_named(results):
    with pytest.raises(InputError, match="no term 'height'"):
        graphics.plot_union(results, "height")


def test_without_matplotlib_the_error_names_the_extra(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"guardstats\[plot\]"):
        graphics.plot_weights(results)
