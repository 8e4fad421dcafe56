"""The comparison with the last release notices each kind of move."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
    released, moved = {"a / average": TABLE, "a / table": TABLE}, TABLE.assign(coef=3.0)
    corrected = {"* / average": "It was wrong."}
    assert judge(released, released | {"a / table": TABLE.assign(more=1)}, {}) == ([], [])
    assert judge(released, released | {"a / average": moved}, corrected)[1] == []
    assert "a / table" in judge(released, dict.fromkeys(released, moved), corrected)[1][-1]
    assert "Take it out" in judge(released, released, corrected)[1][0]
