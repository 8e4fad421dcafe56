"""The comparison with the last release notices each kind of move."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import moved
from tests.test_examples import run

CI = Path(__file__).parents[1] / ".ci"
TABLE = pd.DataFrame({"coef": [2.0, np.nan], "role": ["term", "unused"]}, ["age", "sex"])


@pytest.fixture
def judge(monkeypatch):
    monkeypatch.syspath_prepend(CI)
    return runpy.run_path(str(CI / "compare_release.py"))["judge"]


@pytest.mark.parametrize(
    ("now", "said"),
    [
        ({"a": TABLE.assign(coef=[2.5, np.nan])}, "[age, coef]: 2 to 2.5 (+0.5)"),
        ({"a": TABLE.assign(coef=[2.0, 1.0])}, "[sex, coef]: nan to 1"),
        ({"a": TABLE.assign(role="term")}, "['role'] differ"),
        ({"a": TABLE[:1]}, "rows or columns differ"),
        ({}, "gone"),
    ],
)
def test_a_moved_table_is_listed_with_its_move(judge, now, said):
    assert said in judge({"a": TABLE}, now, {})[1][-1]


def test_a_correction_excuses_only_its_own_tables_and_must_be_needed(judge):
    released, other = {"a / average": TABLE, "a / table": TABLE}, TABLE.assign(coef=3.0)
    corrected = {"* / average": "It was wrong."}
    assert judge(released, released | {"a / table": TABLE.assign(more=1)}, {}) == ([], [])
    assert judge(released, released | {"a / average": other}, corrected)[1] == []
    assert "a / table" in judge(released, dict.fromkeys(released, other), corrected)[1][-1]
    assert "Take it out" in judge(released, released, corrected)[1][0]


def test_a_fit_is_better_or_worse_by_its_distance_from_the_truth():
    study = moved.draw_real(0)
    exact = pd.DataFrame({"coef": study.truth, "std_err": 0.5, "ci_lower": np.nan})
    off = exact.assign(coef=study.truth + 2 * (study.truth.index == "Intercept"))
    found = moved.compare(study, exact, off)
    sizes = [found[name] for name in ("error before", "error after", "estimates' move")]
    assert sizes == pytest.approx([0, 2, 4])
    for before, after, verdict in [
        (exact, off, "worse"),
        (off, exact, "better"),
        (exact, exact, "same"),
        (exact, exact.assign(ci_lower=0.0), "intervals only"),
        (exact, "refused", "now fails"),
        ("refused", exact, "now runs"),
        ("refused", "refused", "same"),
    ]:
        assert moved.compare(study, before, after)["verdict"] == verdict


@pytest.mark.scripts
def test_the_benchmark_of_moved_fits_runs_the_release_only_once(tmp_path):
    first, second = (
        run("benchmarks/moved.py", "--quick", "--checkpoints", tmp_path).splitlines()
        for _ in range(2)
    )
    assert first[0] == "Running the release on 3 studies"
    assert second == first[1:]
    assert second[-1].split()[:2] == ["all", "4"]
