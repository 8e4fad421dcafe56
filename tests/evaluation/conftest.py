import numpy as np
import pytest


@pytest.fixture
def by_position(monkeypatch):
    """Deal all folds by position, so that a changed value does not deal them anew."""

    def as_it_is(study):
        return study, np.arange(study.n_units), np.arange(study.target.n_rows)

    for module in ("estimators.procedure", "evaluation.folds"):
        monkeypatch.setattr(f"guardstats.{module}.in_order_of_content", as_it_is)
