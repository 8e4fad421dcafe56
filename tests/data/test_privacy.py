"""A saved fit names no text that only one person holds."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from guardstats.exceptions import DataWarning
from tests.samples import clinics, model

pytestmark = pytest.mark.filterwarnings("ignore::guardstats.exceptions.GUARDWarning")


def noted():
    """People have four rows. Some have a note of their own, in one row or in all, or misspelt."""
    data = clinics()
    data["person"] = data.index // 4
    own = "Secret " + data["person"].astype(str)
    data["note"] = data["arm"].mask((data.index % 90 == 0) | (data["person"] % 40 == 1), own)
    data.loc[[1, 7], "note"] = "SECRET 0", "SECRET 1"
    return data.assign(y=data["y"] + 2 * (data["note"] == "x") + 9 * (data["person"] == 81))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"candidates": ["note", "lab"]},
        {"auxiliary": "note"},
        {"auxiliary": "note:sex"},
        {"surrogates": "note + lab"},
        {"formula": "y ~ age + I(note == 'x')"},
        {"formula": "y ~ age + note.isin(['x', 'y'])"},
    ],
)
def test_a_file_lacks_the_notes_of_one_person(options, ordered, tmp_path):
    data = noted()
    data["note"] = pd.Categorical(data["note"], ordered=True) if ordered else data["note"]
    model(data, groups="person", trust="note", **options).fit().save(tmp_path / "f")
    with zipfile.ZipFile(tmp_path / "f") as archive:
        saved = b"".join(map(archive.read, archive.namelist())).lower()
    assert b"note" in saved and b"secret" not in saved


def test_a_rare_level_of_a_candidate_is_predicted_as_none_of_the_common_ones():
    data = noted()[lambda d: d["person"] % 40 != 1]
    results = model(data, candidates=["note", "lab"], trust="note").fit()
    with warnings.catch_warnings(action="error", category=DataWarning):
        rare = results.predict(data.iloc[[0] * 2].assign(note=["Secret 0", "new"]))
    with pytest.warns(DataWarning, match="'note' has 'new'"):
        common = results.predict(data.iloc[[0] * 3].assign(note="new"))
    np.testing.assert_allclose(rare, common[:2])
