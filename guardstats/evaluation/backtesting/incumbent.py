"""A deployed score as a method of a backtest: untouched, or recalibrated."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from guardstats import baselines
from guardstats._doubts import Doubt, listing
from guardstats._typing import Array
from guardstats.design.sample.offsets import total_offset
from guardstats.dml.samples import labeled_sample
from guardstats.evaluation.backtesting.scorer import HiddenOutcome
from guardstats.evaluation.deployed import certainty_doubts
from guardstats.evaluation.validation.measures import Labeled
from guardstats.exceptions import InputError, NotApplicableError
from guardstats.model import GUARD, inputs_of


@dataclass(frozen=True)
class _Predictor:
    predict: Callable[[pd.DataFrame], Array]


@dataclass(frozen=True)
class Incumbent:
    """A score's name; and, if it is a column, its values in the rows that may be scored.

    `column` has the index of the backtest's frame.
    """

    outcome: HiddenOutcome
    name: Any
    column: pd.Series | None = None

    @cached_property
    def predictions(self) -> pd.Series | None:
        """The column on the outcome's scale, read once so that every split reads it alike."""
        if self.column is None:
            return None
        return pd.Series(self.outcome.read_score(self.column), self.column.index)

    def doubts(self) -> tuple[Doubt, ...]:
        """Doubt a column that is certain of some outcome."""
        with suppress(InputError):
            if self.predictions is not None:
                return certainty_doubts(self.outcome.family.edges, self.predictions.to_numpy())
        return ()

    def untouched(self, model: GUARD) -> _Predictor:
        """Predict by the score itself. A term that is no column is on the link's scale."""
        inputs, known = inputs_of(model), self.predictions
        if inputs.outcome.transforms:
            raise NotApplicableError(
                "A deployed score is not on the scale of an outcome that each fit centres anew."
            )
        if known is not None:
            return _Predictor(lambda new: known.loc[new.index].to_numpy())
        if self.name not in inputs.recipe.names:
            raise InputError(
                f"score must be a column or a term; got {self.name!r}. The terms are "
                f"{listing(inputs.recipe.names)}."
            )

        def predict(new: pd.DataFrame) -> Array:
            term = inputs.recipe.matrix(new)[self.name]
            return self.outcome.read_score(term, on_link=True)

        return _Predictor(predict)

    def recalibration(self, model: GUARD) -> Any:
        """Fit an intercept and a slope: on a term as it is, or on another column's link."""
        inputs, family = inputs_of(model), self.outcome.family
        if self.name in inputs.recipe.names or (known := self.predictions) is None:
            return baselines.recalibration(model, score=str(self.name))
        if "status" in inputs.recipe.roles:
            raise NotApplicableError("With status, recalibration needs the score among the terms.")
        own = labeled_sample(inputs.study, inputs.study.target, None)
        scores = known.loc[inputs.index[: len(own.outcome)]].to_numpy()
        if len(np.unique(scores)) < 2:
            raise NotApplicableError("Recalibration needs target labels at two scores or more.")
        exposure = family.log_exposure(own.offset)
        rows = Labeled(
            inputs.study.family, own.outcome, own.weights, own.units, exposure, own.sampling
        )

        def predict(new: pd.DataFrame) -> Array:
            given, everyone = inputs.recipe.offset_columns(new, {}), np.ones(len(new), bool)
            exposure = family.log_exposure(total_offset(family, given, everyone))
            return family.mean(rows.recalibrated(scores, known.loc[new.index].to_numpy(), exposure))

        return _Predictor(predict)
