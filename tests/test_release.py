"""The checks against the last release notice what they are for."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import moved
from tests.test_examples import run


@pytest.fixture(scope="module")
def check():
    return runpy.run_path(str(Path(__file__).parents[1] / ".ci/check_release.py"))


def test_a_released_table_may_gain_columns_and_nothing_else(check):
    table = pd.DataFrame({"coef": [2.0, np.nan]}, ["age", "sex"])
    assert not list(check["moved"]({"a": table}, {"a": table.assign(own=1.0)}))
    for now in (table + 1e-5, table.fillna(0), table[:1], table.add_prefix("new_")):
        assert len(list(check["moved"]({"a": table}, {"a": now}))) == 1


def test_a_released_program_goes_on_after_a_call_that_is_known_to_raise(check):
    known, other = check["failures"]("int('old')\nx = 0\n1 / x", {}, ["int('old"])
    assert known == "int('old"
    assert "ZeroDivisionError" in other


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
    assert second[-1].split()[:2] == ["all", "3"]
