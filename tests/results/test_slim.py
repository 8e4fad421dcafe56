import numpy as np
import pytest

import guardstats
from guardstats import baselines, exceptions
from guardstats._doubts import Doubt
from guardstats.results.report.gists import warning_lines
from tests.samples import clinics, events, fit, model

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


def assert_shows(table, frame):
    """The cells are the frame's estimate, limits and p-value, and there is no other number."""
    rows = [row for row in table.table.rows if row[1] != "reference"]
    cells = [[float(c.lstrip("<>") or "nan") for c in row[1:-1]] for row in rows]
    expected = frame.loc[[row[0] for row in rows], ["coef", "ci_lower", "ci_upper", "pvalue"]]
    np.testing.assert_allclose(cells, expected, rtol=6e-3, atol=6e-3)


def test_the_readmes_table_fits_25_lines(nhanes):
    lines = str(nhanes.refit(penalty="guided", estimand="target").summary(slim=True)).splitlines()
    assert len(lines) <= 25
    assert max(map(len, lines)) <= 100


@pytest.mark.parametrize("estimand", ["guard", "target"])
def test_the_interval_and_the_pvalue_are_the_fits_own(nhanes, estimand):
    results = nhanes.refit(estimand=estimand)
    _, table = results.summary(0.1, slim=True).tables
    assert table.table.header == [["", "coef", "[0.05", "0.95]", "p-value", ""]]
    assert_shows(table, results.summary_frame(0.1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "may be biased for the target"),
        ({"penalty": "guided"}, "as they differ among themselves"),
        ({"estimand": "target"}, "(90% nominal, 80% guaranteed"),
    ],
)
def test_one_sentence_says_what_the_interval_assumes(results, options, words):
    (sentence,) = results.refit(**options).summary(0.1, slim=True).extra_txt.splitlines()
    assert words in sentence


def test_a_conflict_keeps_its_mark():
    results = model(clinics(drift=3)).fit(penalty=0)
    table = results.summary(slim=True)
    marks = [row[-1] == "!" for row in table.tables[1].table.rows if row[1] != "reference"]
    assert marks == results.summary_frame()["conflict"].tolist()
    assert any(marks)
    assert "! marks a conflict" in table.extra_txt


def test_ratios_of_pooled_fits_survive_saving(tmp_path):
    data = events()
    frames = [data.assign(age=data["age"] + k * data["lab"]) for k in range(2)]
    pooled = guardstats.pool(fit(frame, "event ~ age + sex", family="binomial") for frame in frames)
    table = pooled.summary(slim=True, exponentiate=True)
    assert_shows(table.tables[1], pooled.summary_frame(exponentiate=True))
    assert "odds ratio" in str(table)
    assert table.tables[0].data[-2] == ["Family:", "binomial, logit link", "Imputations:", "2"]
    pooled.save(tmp_path / "f")
    assert str(guardstats.load(tmp_path / "f").summary(slim=True, exponentiate=True)) == str(table)


def test_without_labels_the_target_interval_is_blank_and_a_line_says_why():
    results = model(clinics(n_labeled=0)).fit(estimand="target")
    table = results.summary(slim=True)
    assert {cell for row in table.tables[1].table.rows for cell in row[2:]} == {""}
    assert str(table).endswith("no 'target' interval.")


def test_every_kind_of_warning_has_one_line_of_its_own():
    kinds = {kind.__name__ for kind in exceptions.GUARDWarning.__subclasses__()}
    kinds -= {"FailedSplitWarning", "FailedSiteWarning"}  # never one fit's
    _, *lines = warning_lines(Doubt(kind, "long " * 99) for kind in [*kinds, *kinds])
    assert len({line.partition(": ")[2] for line in lines}) == len(lines) == len(kinds)
    assert not any("see the details" in line for line in lines)
    assert max(map(len, lines)) <= 78  # notes are never wrapped narrower


def test_many_warnings_are_short_in_both_summaries_and_whole_in_the_diagnostics(data):
    data.loc[795:, "site"] = "tiny"
    data.loc[data["site"] == "b", "age"] *= 12
    with pytest.warns(exceptions.GUARDWarning) as caught:
        results = fit(data.assign(ward=data.index // 10), "y ~ age**2 + sex", groups="ward")
    assert len(caught) > 3
    for warning in caught:
        assert str(warning.message) in results.diagnostics.summary().extra_txt
        for table in (results.summary(), results.summary(slim=True)):
            assert str(table).count(f"\n{warning.category.__name__}: ") == 1
            assert str(warning.message) not in table.extra_txt


def test_a_comparator_has_the_same_table(results):
    alone = baselines.target_only(results)
    assert_shows(alone.summary(slim=True).tables[1], alone.summary_frame())


def test_names_are_the_users_and_are_never_cut(results):
    text = str(results.summary(slim=True, title="T1", yname="y" * 90, xname=["n" * 150, *"bcd"]))
    assert all(name in text for name in ("T1", "y" * 90, "n" * 150))
