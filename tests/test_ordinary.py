"""A quick draw of ordinary studies. `benchmarks/ordinary.py` draws thousands."""

import pytest

from tests.ordinary import draw, examine


@pytest.mark.parametrize("seed", range(16))
def test_an_ordinary_study_has_no_fault(seed):
    assert examine(draw(seed, largest=200))["wrong"] == []
