from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import guardstats
from guardstats import baselines, exceptions
from guardstats._doubts import Doubt
from guardstats.reports.summary import warning_lines
from tests.samples import FORMULA, clinics, events, fit, labeled_target, model

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


def assert_shows(table, *columns):
    """The cells are these columns, to the last digit shown, and there is no other number."""
    expected = pd.concat(columns, axis=1)
    rows = [row for row in table.table.rows if row[1] != "reference"]
    assert rows
    for name, *cells in rows:
        assert set(cells[expected.shape[1] :]) <= {"", "!"}
        for cell, value in zip(cells, expected.loc[name], strict=False):
            place = 1.001 * 10.0 ** -len(cell.partition(".")[2])
            assert float(cell.lstrip("<>") or "nan") == pytest.approx(value, abs=place, nan_ok=True)


def both_answers(results, alpha=0.05, shown=lambda values: values):
    guard, target = (results.conf_int(alpha, estimand=e) for e in ("guard", "target"))
    pvalues = results.refit(estimand="target").pvalues
    return *map(shown, (results.params, guard, results.own_params, target)), pvalues


def test_a_table_of_nine_terms_fits_30_lines_of_100_columns(nhanes):
    lines = str(nhanes.summary(slim=True)).splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100


@pytest.mark.parametrize("slim", [False, True])
@pytest.mark.parametrize("estimand", ["guard", "target"])
def test_each_estimate_has_its_own_interval_whatever_the_estimand(nhanes, estimand, slim):
    table = nhanes.refit(estimand=estimand).summary(0.1, slim=slim).tables[1]
    assert table.table.one_header[1:8] == [
        *(f"GUARD {name}" for name in ("coef", "[0.05", "0.95]")),
        *(f"target alone {name}" for name in ("coef", "[0.05", "0.95]", "p-value")),
    ]
    assert_shows(table, *both_answers(nhanes, 0.1))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": "cp"}, "is for the blend"),
        ({"penalty": 1}, "is for the blend"),
        ({}, "as they differ among themselves"),
    ],
)
def test_a_note_says_what_each_interval_assumes(results, options, words):
    refitted = results.refit(**options)
    for table in (refitted, refitted.get_effects("sex"), refitted.get_margeff()):
        assert words in table.summary().extra_txt
        assert "alone holds whatever the sources do." in table.summary().extra_txt


def test_a_file_with_the_older_interval_claims_only_its_guarantee():
    old = guardstats.load(Path(__file__).with_name("saved") / "format_1.guard")
    assert_shows(old.summary().tables[1], *both_answers(old))
    for text in (old.summary(slim=True).extra_txt, old.methods_text()):
        assert "90% guaranteed" in text
        assert "for the blend" in text


def test_with_no_source_there_is_one_answer_which_is_least_squares(data):
    alone = fit(data[data["site"] == "a"])
    ols = smf.ols(FORMULA, labeled_target(data)).fit(cov_type="HC3", use_t=True)
    assert_shows(alone.summary().tables[1], ols.params, ols.conf_int(), ols.pvalues)
    for table in (alone.get_effects("sex").summary(), alone.get_margeff().summary()):
        assert "GUARD" not in str(table)
    assert "GUARD" not in alone.methods_text()
    assert "no borrowing to check" in str(alone.diagnostics)
    assert guardstats.compare({"ours": alone}).tables[0].table.header == [["", "ours"]]


def test_dropped_rows_are_counted_in_the_slim_table_and_in_the_methods(data):
    data.loc[[0, 1, 300], "age"], data.loc[795:, "site"] = np.nan, "tiny"
    data.loc[400, "site"] = None
    results = fit(data.assign(w=1.0 * (data.index != 500)), weights="w")
    assert "Rows dropped: 5 (2 in the target)" in " ".join(str(results.summary(slim=True)).split())
    for words in (
        "3 for a missing covariate (2 in the target)",
        "1 for a weight of zero (0 in the target)",
        "1 for having no domain",
        "clusters were left out: 'tiny'",
    ):
        assert words in results.methods_text()
    assert "subset" not in results.methods_text()
    assert "subset, which left out 7 rows" in fit(data, subset=data.index > 6).methods_text()


def test_the_methods_count_patients_whose_stretches_are_no_delayed_entry():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"site": np.repeat(["a", "b"], 100), "x": rng.normal(size=200)})
    people = people.assign(id=people.index, t=rng.exponential(size=200), dead=people.index % 4 > 0)
    first = people.assign(start=0.0, t=people["t"] / 2, dead=False)
    rows = pd.concat([first, people.assign(start=first["t"])], ignore_index=True)
    options = {"status": "dead", "entry": "start", "subject": "id"}
    text = fit(rows, "t ~ x", **options).methods_text()
    assert "target had 100 patients" in text
    assert "from 100 patients of b" in text
    assert "delayed entry" not in text
    late = rows[(rows["site"] == "b") | (rows["start"] > 0)]
    assert "delayed entry" in fit(late, "t ~ x", **options).methods_text()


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
    assert_shows(table.tables[1], *both_answers(pooled, shown=np.exp))
    assert "odds ratio" in str(table)
    assert "Imputations: 2" in " ".join(str(table).split())
    pooled.save(tmp_path / "f")
    assert str(guardstats.load(tmp_path / "f").summary(slim=True, exponentiate=True)) == str(table)


def test_without_labels_the_target_interval_is_blank_and_a_line_says_why():
    results = model(clinics(n_labeled=0)).fit(estimand="target")
    table = results.summary(slim=True)
    rows = [row for row in table.tables[1].table.rows if row[1] != "reference"]
    assert all(all(row[1:4]) and not any(row[4:]) for row in rows)
    assert str(table).endswith("and on no label.")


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
    data.loc[0, "sex"] = "X"
    with pytest.warns(exceptions.GUARDWarning) as caught:
        results = fit(
            data.assign(ward=data.index // 10), "y ~ age + sex", groups="ward", trust="age"
        )
    assert len(caught) > 3
    for warning in caught:
        assert str(warning.message) in results.diagnostics.summary().extra_txt
        for table in (results.summary(), results.summary(slim=True)):
            assert str(table).count(f"\n{warning.category.__name__}: ") == 1
            assert str(warning.message) not in table.extra_txt


def test_a_comparator_has_the_same_table(results):
    alone = baselines.target_only(results)
    assert_shows(alone.summary(slim=True).tables[1], alone.params, alone.conf_int(), alone.pvalues)


def test_names_are_the_users_and_are_never_cut(results):
    text = str(results.summary(slim=True, title="T1", yname="y" * 90, xname=["n" * 150, *"bcd"]))
    assert all(name in text for name in ("T1", "y" * 90, "n" * 150))
