"""The README's example, and the quick mode of each study script."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pandas as pd
import pytest

import guardstats

ROOT = Path(__file__).parents[1]


def run(*arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def readme_block(language):
    text = (ROOT / "README.rst").read_text("utf-8")
    return textwrap.dedent(
        re.search(rf"code-block:: {language}\n\n((?:   .*\n|\n)+)", text)[1]
    ).strip("\n")


def test_the_readme_shows_the_examples_real_output():
    printed, shown = run("-c", readme_block("python")), readme_block("text")
    assert printed == run("examples/nhanes.py")
    if not os.environ.get("CI"):
        # Other builds of xgboost can grow other trees, so only CI holds the digits to account.
        printed, shown = (re.sub(r"[-=<!\d.,]+", "", text) for text in (printed, shown))
    assert printed.split() == shown.split()


@pytest.mark.scripts
@pytest.mark.parametrize(
    ("script", "table", "n_files"),
    [
        ("benchmarks/designs.py", "links", 1),
        ("examples/study_designs.py", "study_designs", 1),
        ("benchmarks/few_events.py", "few_events", 1),
        ("benchmarks/intervals.py", "gaps_exact", 4),
        ("benchmarks/effects.py", "effects", 1),
        ("benchmarks/competing.py", "competing", 1),
        ("benchmarks/review.py", "review", 1),
        ("benchmarks/updating.py", "verdicts", 5),
        ("benchmarks/ordinary.py", "ordinary", 3),
        ("benchmarks/surrogates.py", "surrogates", 1),
        ("benchmarks/verified.py", "verified", 1),
        ("benchmarks/survival.py", "survival", 3),
        ("benchmarks/overall.py", "overall", 2),
        ("benchmarks/averages.py", "averages", 1),
        ("benchmarks/candidates.py", "candidates", 3),
        ("benchmarks/validation_coverage.py", "validate", 1),
        ("examples/partial_data.py", "partial_data", 1),
        ("examples/real_studies.py", "studies", 3),
        ("examples/defaults.py", "defaults", 2),
        ("examples/paper/reproduce.py", "paper_error", 17),
    ],
)
def test_a_study_runs_in_quick_mode_and_makes_the_manuals_tables(script, table, n_files, tmp_path):
    output = tmp_path / "output"
    run(script, "--quick", "--jobs", "1", "--output", output, "--checkpoints", tmp_path / "runs")
    made, shown = (
        pd.read_csv(folder / f"{table}.csv") for folder in (output, ROOT / "docs/results")
    )
    assert list(made.columns) == list(shown.columns)
    assert made.iloc[:, 0].tolist() == shown.iloc[:, 0].tolist()
    names = {file.name for file in output.iterdir()}
    assert len(names) == n_files
    assert names <= {file.name for file in (ROOT / "docs/results").iterdir()}


def test_the_examples_import_only_public_names():
    public = {"guardstats", *(f"guardstats.{name}" for name in guardstats.__all__)}
    for script in (ROOT / "examples").rglob("*.py"):
        used = re.findall(r"^\s*(?:from|import) (guardstats\S*)", script.read_text("utf-8"), re.M)
        assert set(used) <= public, script


def test_no_script_has_a_cached_function_which_its_workers_could_not_find():
    for script in (*(ROOT / "examples").rglob("*.py"), *(ROOT / "benchmarks").glob("*.py")):
        text = script.read_text("utf-8")
        assert not ("__main__" in text and re.search(r"^@(lru_)?cache", text, re.M)), script
