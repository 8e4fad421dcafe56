import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.iolib import summary, summary2

from guardstats import baselines, compare
from guardstats.exceptions import InputError
from guardstats.typesetting.text import to_precision
from tests.samples import FORMULA, clinics, fit, labeled_target, model

HOSTILE = [
    "<25",
    "ldl_%",
    "R&D",
    "a^b",
    "<script>",
    "=1+1",
    "[x]*$y$",
    "\\input{z}",
    "a|b--c~#",
    "β≥1 é",
]


@pytest.fixture(scope="module")
def hostile():
    """A fit with awkward text as its outcome, levels and domains, and so in its notes too."""
    data = clinics(n=300, n_labeled=200)
    data["g"] = np.array(["0", *HOSTILE])[data.index % 11]
    data["site"] = data["site"].map({"a": "=1+1", "b": "<script>", "c": "R&D", "d": "[x]*$y$"})
    data.loc[::50, "age"] = None
    return fit(data.rename(columns={"y": "ldl_%"}), 'Q("ldl_%") ~ g + I(age**2)', target="=1+1")


def every_summary(results):
    title = " ".join(HOSTILE)
    fits = {"R&D": results, "<script>": baselines.target_only(results)}
    return [
        results.summary(title=title),
        results.summary(title=title, slim=True),
        results.summary2(title=title),
        results.diagnostics.summary(),
        baselines.pooled(results).summary(),
        baselines.pooled(results).summary(slim=True),
        compare(fits, labels={"Intercept": "=1+1"}, title=title),
    ]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_text_stays_text_in_html(hostile):
    for table in (*every_summary(hostile), hostile.summary().tables[1]):
        page = Page(table._repr_html_())
        assert page.tags <= {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "p"}
        assert all(f"g[T.{level}]" in page.text for level in HOSTILE)


def test_text_stays_text_in_csv(hostile):
    for table in every_summary(hostile):
        cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
        assert not any(cell.startswith(("=", "+", "@")) for cell in cells)
        assert any(cell.startswith("'=1+1") for cell in cells)
        assert {f"g[T.{level}]" for level in HOSTILE} <= set(cells)
    rows = {row[0]: row for row in csv.reader(io.StringIO(hostile.summary().as_csv())) if row}
    for term, (estimate, error) in hostile.summary_frame()[["coef", "std_err"]].iterrows():
        assert float(rows[term][1]) == pytest.approx(estimate, abs=error / 10)


def test_text_stays_text_in_markdown(hostile):
    lines = every_summary(hostile)[-1].as_markdown().splitlines()
    assert {line.replace("\\|", "").count("|") for line in lines if line.startswith("|")} == {5}
    assert r"| g\[T.&lt;script&gt;\] |" in "".join(lines)
    assert r"g\[T.\[x\]\*\$y\$\]" in "".join(lines)


def test_latex_specials_are_escaped(hostile):
    latex = hostile.summary().as_latex()
    for escaped in (r"ldl\_\%", r"R\&D", r"a\textasciicircum{}b", r"\textbackslash{}input\{z\}"):
        assert escaped in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_no_package(hostile, nhanes, tmp_path):
    parts = [table.as_latex() for table in (*every_summary(hostile), nhanes.summary())]
    parts.append(hostile.summary2().as_latex(label="tab:guard"))
    body = "\n\\clearpage\n".join(parts)
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Missing character" not in (tmp_path / "t.log").read_text(errors="replace")


def test_the_summary_has_its_four_parts_in_a_hundred_columns(nhanes):
    table = nhanes.summary()
    text = table.as_text()
    assert isinstance(table, summary.Summary)
    assert max(map(len, text.splitlines())) <= 100
    assert text.isascii()
    words = " ".join(text.split())
    for fact in ("Target: Asian", "Labeled rows: 100", "Sources: 5", "Worth in labels", "Notes:"):
        assert fact in words
    for tuning in ("Penalty", "Draws", "Spread", "uncertainty", "distance", "level"):
        assert tuning not in words
        assert tuning in str(nhanes.diagnostics)


def test_a_heading_spans_its_columns_in_every_format(results):
    table = results.summary(slim=True).tables[1]
    _, spans, header, *_ = table.as_text().splitlines()
    first, second = re.finditer(r"-+ [a-zA-Z ]+? -+", spans)
    assert (first.end(), second.end()) == (header.index("0.975]") + 6, len(header))
    assert re.findall(r'colspan="(\d)".*?>([\w ]+)</div>', table.as_html()) == [
        ("3", "GUARD"),
        ("4", "target alone"),
    ]
    assert re.findall(r"multicolumn\{(\d)", table.as_latex_tabular())[:3] == ["1", "3", "4"]
    assert "GUARD 0.975],target alone coef" in table.as_csv()


def test_sources_past_the_ten_heaviest_share_a_row():
    data = clinics(n=400, n_labeled=400, drift=0)
    data["site"] = np.where(data.index < 100, "a", (data.index % 15).astype(str))
    data.loc[::7, "age"] = None
    results = model(data).fit(penalty="guided")
    table, domains = results.summary(), results.diagnostics.domains
    sources = domains[1:].sort_values(["weight", "level_weight"], ascending=False)
    *named, rest = table.tables[2].table.rows
    assert [row[0] for row in named] == ["a (target)", *sources.index[:10]]
    totals = sources[10:][["n_labeled", "n_missing", "weight"]].sum()
    assert rest[0] == "5 other sources"
    np.testing.assert_allclose([float(cell) for cell in rest[1:]], totals, atol=5e-4)
    assert "229 for a missing covariate (15 in the target)" in table.extra_txt
    assert len(results.domain_weights) == len(results.summary2().tables[2]) == 16


def test_the_other_estimand_stands_beside_the_chosen_one(results):
    frame = results.refit(estimand="target").summary_frame(0.1)
    np.testing.assert_array_equal(
        frame[["guard_ci_lower", "guard_ci_upper"]], results.conf_int(0.1, estimand="guard")
    )
    np.testing.assert_array_equal(
        frame[["ci_lower", "ci_upper"]], results.conf_int(0.1, estimand="target")
    )


def test_a_long_name_is_never_cut_and_a_line_break_is_spelled_out(results):
    text = results.summary(xname=["n" * 150, "two\nlines", "c", "d"]).as_text()
    assert "n" * 150 in text
    assert "two\\nlines" in text


def test_extreme_numbers_line_up_on_their_points(data):
    results = fit(data.assign(age=data["age"] * 1e12, bmi=data["bmi"] * 1e-12, y=data["y"] + 1e6))
    rows = results.summary().tables[1].as_text().splitlines()[4:9]
    rows = [row for row in rows if "reference" not in row]
    points = [[i for i, c in enumerate(row) if c == "." and i > 9] for row in rows]
    assert points[1:] == points[:-1]
    for row, (estimate, error) in zip(
        rows, results.summary_frame()[["coef", "std_err"]].to_numpy(), strict=True
    ):
        assert float(row.split()[1]) == pytest.approx(estimate, abs=error / 10)


@given(st.floats(-1e6, 1e6), st.integers(-30, 30))
def test_a_number_is_written_to_a_hundredth_of_its_uncertainty(ratio, exponent):
    error = 3.7 * 10.0**exponent
    (text,) = to_precision([ratio * error], error)
    assert abs(float(text) - ratio * error) <= error / 100
    assert len(text) <= 16


def test_statsmodels_sets_our_results_beside_its_own(data, results):
    ols = smf.ols(FORMULA, labeled_target(data)).fit()
    ours = [method(results) for method in (baselines.pooled, baselines.maximin, baselines.transglm)]
    table = summary2.summary_col([results, ols, *ours], stars=True).tables[0]
    shown = [float(cell.strip("*")) for cell in table.loc["bmi"]]
    np.testing.assert_allclose(shown, [f.params["bmi"] for f in (results, ols, *ours)], atol=1e-4)


def test_summary2_holds_frames_and_takes_additions(results):
    table = results.summary2()
    assert isinstance(table, summary2.Summary)
    np.testing.assert_array_equal(table.tables[1]["coef"], results.params)
    table.add_text("<b>")
    table.add_dict({"R&D": "yes"})
    assert "&lt;b&gt;" in table.as_html()
    assert "R&amp;D" in table.as_html()


def test_compare_gives_estimate_and_interval_under_the_users_labels(data, results):
    ols = smf.ols("y ~ age", labeled_target(data)).fit()
    table = compare(
        {"GUARD": results, "OLS": ols},
        labels={"age": "Age, years"},
        terms=["age", "bmi"],
        alpha=0.1,
    )
    header, age, bmi, _, *notes = csv.reader(io.StringIO(table.as_csv()))
    assert header == ["", "GUARD", "GUARD, target alone", "OLS"]
    assert (age[0], bmi[0], bmi[3]) == ("Age, years", "bmi", "")
    expected = [
        [results.params["age"], *results.conf_int(0.1, estimand="guard").loc["age"]],
        [results.own_params["age"], *results.conf_int(0.1, estimand="target").loc["age"]],
        [ols.params["age"], *ols.conf_int(0.1).loc["age"]],
    ]
    shown = [[float(v.strip("(,)'")) for v in cell.split()] for cell in age[1:]]
    np.testing.assert_allclose(shown, expected, atol=5e-4)
    assert "as they differ among themselves" in notes[1][0]
    one = compare({"ours": results}, estimand="target").tables[0].table
    assert one.header == [["", "ours, target alone"]]
    with pytest.raises(InputError, match="No fit has the term 'Age'"):
        compare([results], labels={"Age": "age"})
