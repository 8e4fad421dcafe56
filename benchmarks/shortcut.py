"""Fitting many models that differ only in the target's outcomes.

No nuisance learner sees those outcomes, so one cross-fitting serves all such models, and gives
what ``model.fit(rng=seed)`` would. This reaches into the package's private stages.
"""

from dataclasses import replace
from unittest import mock

from guardstats.dml.crossfit import cross_fit
from guardstats.model import inputs_of, model_from


class SharedLearners:
    def __init__(self, model, seed):
        self.inputs, self.seed, self.nuisances = inputs_of(model), seed, None

    def _cross_fit(self, *arguments):
        self.nuisances = self.nuisances or cross_fit(*arguments)
        return self.nuisances

    def fit(self, outcome, **options):
        """Fit with other outcomes in the target's labeled rows."""
        study = self.inputs.study
        study = replace(study, domains=(replace(study.target, outcome=outcome), *study.sources))
        with mock.patch("guardstats.model.cross_fit", self._cross_fit):
            return model_from(replace(self.inputs, study=study)).fit(rng=self.seed, **options)
